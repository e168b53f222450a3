"""Ingest pings, stop visits, weather and road speeds: read the files in parallel, and drop duplicates."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.weather import read_weather
from expectations.gate import Publication
from jobs.builds import building, stale_weeks
from jobs.frames import add_frame, read_frame
from jobs.session import spark_session
from jobs.sources import Sources, days_touched
from jobs.staging import Staging
from jobs.tasks import Harvest, harvest_each, task_count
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
    if run.force:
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
            funnel = _add_weeks(publication, given, rows, rejected, scope)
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
            frames.append(stored.withColumn("is_old", F.lit(True)).localCheckpoint())
        gathered.append(reduce(DataFrame.unionByName, frames))
    return gathered


def _add_weeks(
    publication: Publication, given: Input, rows: DataFrame, rejected: DataFrame, scope: Scope
) -> pa.Table:
    table = given.table
    rest = [name for name in table.names if name not in table.key]
    best_first = Window.partitionBy(*table.key).orderBy(
        "is_old", *(F.col(name).asc_nulls_last() for name in rest)
    )
    rows = rows.withColumn("is_first", F.row_number().over(best_first) == 1).persist()
    duplicates = rows.where(~F.col("is_first")).select(
        "agency_id",
        "week",
        F.lit("ingest").alias("stage"),
        "source",
        F.lit("duplicate").alias("reason"),
        F.to_json(F.struct(*(name for name in table.names if name not in REJECTED_ROWS.names))).alias(
            "record"
        ),
        F.lit(given.kind).alias("input"),
    )
    rejected = rejected.select(*REJECTED_ROWS.names).unionByName(duplicates)
    kept = rows.where("is_first")
    outcomes = kept.select("week", F.lit("kept").alias("outcome")).union(rejected.select("week", "reason"))
    counts = outcomes.groupBy("week", "outcome").count().toArrow()
    funnel = FUNNEL.build(
        agency_id=scope["agency_id"][0],
        week=counts["week"],
        stage="ingest",
        input=given.kind,
        outcome=counts["outcome"],
        rows=counts["count"],
    )
    kept_rows = sum(row["rows"] for row in funnel.to_pylist() if row["outcome"] == "kept")
    add_frame(publication, table, kept, scope, kept_rows)
    add_frame(
        publication,
        REJECTED_ROWS,
        rejected,
        _ingest_scope(scope, given),
        sum(funnel["rows"].to_pylist()) - kept_rows,
    )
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
