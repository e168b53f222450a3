"""Ingest pings, stop visits, weather and road speeds: read the files in parallel, and drop duplicates."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.weather import read_weather
from expectations.gate import Publication
from jobs.builds import building, stale_weeks
from jobs.frames import add_harvest, read_frame
from jobs.funnel import total_funnel
from jobs.intake import count_rejected, days_touched, keep_first
from jobs.session import spark_session
from jobs.sources import Sources
from jobs.staging import Staging
from jobs.tasks import SHUFFLED_ROWS_PER_TASK, Harvest, harvest_each, task_count
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.lake import Scope
from schemas.run import Run
from schemas.table import Rows, Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS, SOURCE_FILES
from schemas.tables.observations import (
    PINGS,
    REPORTED_VISITS,
    ROAD_LINKS,
    ROAD_PROFILES,
    ROAD_SPEEDS,
    WEATHER,
)

log = logging.getLogger(__name__)

_BYTES_PER_TASK = 2**24
_BYTES_PER_ROW = 12  # in a compressed file, roughly


@dataclass(frozen=True)
class Input:
    kind: str  # as `funnel` and `rejected_rows` name it
    setting: str  # the agency's key that locates it
    read: Callable[[Sequence[SourceFile], Agency, str], Iterator[Rows]]
    table: Table
    undated: tuple[Table, ...] = ()


INPUTS = (
    Input("pings", "avl", read_positions, PINGS),
    Input("stop_visits", "stop_visits", read_stop_visits, REPORTED_VISITS),
    Input("weather", "weather", read_weather, WEATHER),
    Input("traffic", "traffic", read_traffic, ROAD_SPEEDS, (ROAD_LINKS, ROAD_PROFILES)),
)


def ingest_observations(
    run: Run, agency: Agency, timezone: str, given: Input, publication: Publication
) -> None:
    """Rebuild the weeks that new or changed files touch."""
    sources = Sources(run, agency, given.kind, getattr(agency, given.setting), timezone)
    if run.force and run.weeks:  # only weeks that are named may lose what their archived files gave
        sources.forget_absent(run.weeks)
    harvests = []
    if sources.changed:
        harvests.append(_read(run, sources.changed, agency, timezone, given))
        sources.learn(harvests[0].collect(SOURCE_FILES))
        for table in given.undated:
            publication.merge(
                table, table.conform(harvests[0][table].distinct().orderBy(*table.names).toArrow()), agency.id
            )

    fingerprints = sources.fingerprints()
    if weeks := stale_weeks(run, agency.id, given.table, fingerprints):
        needed = sources.touching(weeks)
        unread = needed - {file.name for file in sources.changed}
        if files := [file for file in sources.files if file.name in unread]:
            harvests.append(_read(run, files, agency, timezone, given))
        absent = sorted(needed - {file.name for file in sources.files})
        scope = {"week": weeks, "agency_id": [agency.id]}
        rows, rejected = _gather(run, given, harvests, absent, scope)
        with building(publication, agency.id, given.table, weeks, fingerprints):
            size = sum(harvest.count(given.table) for harvest in harvests)
            funnel = _add_weeks(run, publication, given, rows, rejected, scope, size)
        _refuse_corruption(agency, sources, funnel)
    else:
        log.info("  %s: up to date", given.table.name)
    if sources.changed:
        sources.save(publication)


def _read(run: Run, files: list[SourceFile], agency: Agency, timezone: str, given: Input) -> Harvest:
    size = sum(file.size for file in files)
    spark = spark_session(run, size / _BYTES_PER_ROW)
    log.info("  %s: reading %s files, %.1f MB", given.setting, f"{len(files):,}", size / 1e6)
    tasks = task_count(spark, size, _BYTES_PER_TASK)
    read = given.read

    def work(share: list[SourceFile]) -> Iterator[Rows]:
        for rows in read(share, agency, timezone):
            yield rows | {SOURCE_FILES: days_touched(rows, timezone)}

    shares = [files[first::tasks] for first in range(min(tasks, len(files)))]
    return harvest_each(spark, shares, work, Staging.of(run), tasks)


def _gather(
    run: Run, given: Input, harvests: list[Harvest], absent: list[str], scope: Scope
) -> list[DataFrame]:
    """The weeks' rows and rejected rows. What a file gave stays after the file is archived or deleted."""
    if absent:
        log.info("  keeping the rows of %d files that are gone, such as %s", len(absent), absent[0])
    spark: SparkSession = spark_session(run)
    gathered = []
    for table, within in ((given.table, scope), (REJECTED_ROWS, _ingest_scope(scope, given))):
        frames = [
            h[table].where(F.col("week").isin(scope["week"])).withColumn("is_old", F.lit(False))
            for h in harvests
        ]
        if absent or not frames:
            names = spark.createDataFrame(pa.table({"source": pa.array(absent, pa.string())}))
            stored = read_frame(spark, run.lake, table, within).join(names, "source", "left_semi")
            frames.append(stored.withColumn("is_old", F.lit(True)))
        gathered.append(reduce(DataFrame.unionByName, frames))
    return gathered


def _add_weeks(
    run: Run,
    publication: Publication,
    given: Input,
    rows: DataFrame,
    rejected: DataFrame,
    scope: Scope,
    size: int,
) -> pa.Table:
    """Returns their funnel. `size` is about how many rows there are."""
    table, staging = given.table, Staging.of(run)
    rest = (F.col(name).asc_nulls_last() for name in table.names if name not in table.key)
    # A week's files end up split by vehicle, and in the order that matching reads them in.
    shares = rows.repartition(task_count(rows.sparkSession, size, SHUFFLED_ROWS_PER_TASK), table.key[1])
    best_first = shares.sortWithinPartitions(*table.key[1:], "is_old", *rest)
    distinct = Harvest(best_first, partial(keep_first, table, given.kind), staging)
    all_rejected = Harvest(
        rejected.drop("is_old").unionByName(distinct[REJECTED_ROWS]), count_rejected, staging
    )
    funnel = total_funnel(pa.concat_tables([distinct.collect(FUNNEL), all_rejected.collect(FUNNEL)]))
    add_harvest(publication, table, distinct, scope)
    add_harvest(publication, REJECTED_ROWS, all_rejected, _ingest_scope(scope, given))
    publication.add(FUNNEL, funnel, _ingest_scope(scope, given))
    return funnel


def _ingest_scope(scope: Scope, given: Input) -> Scope:
    return {**scope, "stage": ["ingest"], "input": [given.kind]}


def _refuse_corruption(agency: Agency, sources: Sources, funnel: pa.Table) -> None:
    for row in funnel.to_pylist():
        if row["outcome"] == "corrupt_snapshot":
            files = len(sources.touching([row["week"]]))
            if row["rows"] > agency.max_corrupt_share * files:
                raise InputError(
                    f"{agency.avl}: {row['rows']:,} of the {files:,} files of {row['week']} are corrupt",
                    "`bustr check` names some. Fetch them again or remove them, or raise max_corrupt_share.",
                )
