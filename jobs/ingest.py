"""The ingest stage: read each agency's files into tables, keeping every row or rejecting it with a reason."""

import logging
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.weather import read_weather
from expectations.gate import Publication
from jobs.agencies import publish_each_agency
from jobs.ledger.builds import find_stale_weeks, record_build
from jobs.ledger.inputs import InputFiles
from jobs.spark.executors.funnel import sum_funnel
from jobs.spark.executors.ingest import FileReader, InputKind, count_rejected, dedupe
from jobs.spark.publishing import add_staged, read_frame
from jobs.spark.session import get_spark
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from jobs.spark.tasks import SHUFFLED_ROWS_PER_TASK, count_tasks, run_on_batches, run_on_items
from jobs.timetable import ingest_timetable
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.lake import Scope
from schemas.run import Run
from schemas.table import Table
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

INPUT_KINDS = (
    InputKind("pings", setting="avl", read=read_positions, table=PINGS),
    InputKind("stop_visits", setting="stop_visits", read=read_stop_visits, table=REPORTED_VISITS),
    InputKind("weather", setting="weather", read=read_weather, table=WEATHER),
    InputKind(
        "traffic",
        setting="traffic",
        read=read_traffic,
        table=ROAD_SPEEDS,
        undated_tables=(ROAD_LINKS, ROAD_PROFILES),
    ),
)


def ingest(run: Run) -> None:
    """Read every agency's GTFS, and whichever of pings, stop visits, weather and road speeds it has."""
    publish_each_agency(run, "ingest", ingest_agency)


def ingest_agency(run: Run, agency: Agency, publication: Publication) -> None:
    """Read one agency's timetable, and then each kind of observation that it has."""
    timezone = ingest_timetable(run, agency, publication)
    for kind in INPUT_KINDS:
        if getattr(agency, kind.setting):
            ingest_observations(run, FileReader(kind, agency, timezone), publication)


def ingest_observations(run: Run, reader: FileReader, publication: Publication) -> None:
    """Rebuild the weeks that new or changed files of one kind have rows for.

    Writes `pings`, `reported_visits`, `weather` or the road-speed tables, with their `rejected_rows` and
    `funnel`. Changed files are read first, since only their rows say which weeks they touch.
    """
    kind, agency = reader.kind, reader.agency
    files = InputFiles(run, agency, kind.name, getattr(agency, kind.setting), reader.timezone)
    if run.force and run.weeks:  # only weeks that are named may lose the rows of files that are gone
        files.forget_absent(run.weeks)
    staged = [_read_changed_files(run, reader, files, publication)] if files.changed else []

    fingerprints = files.fingerprint_days()
    if weeks := find_stale_weeks(run, agency.id, kind.table, fingerprints):
        if unchanged := files.find_unchanged(weeks):
            staged.append(_read_files(run, reader, unchanged))
        scope = {"week": weeks, "agency_id": [agency.id]}
        with record_build(publication, agency.id, kind.table, weeks, fingerprints):
            funnel = _rebuild_weeks(run, kind, staged, files.find_absent(weeks), scope, publication)
        _refuse_corrupt_weeks(agency, files, funnel)
    else:
        log.info("  %s: up to date", kind.table.name)
    if files.changed:
        files.save(publication)


def _read_changed_files(
    run: Run, reader: FileReader, files: InputFiles, publication: Publication
) -> StagedOutput:
    """Read the changed files, note the days that they cover, and merge in their rows that have no date."""
    staged = _read_files(run, reader, files.changed)
    files.record_days(staged.collect(SOURCE_FILES))
    for table in reader.kind.undated_tables:
        rows = staged.read_frame(table).distinct().orderBy(*table.names).toArrow()
        publication.merge(table, table.conform(rows), reader.agency.id)
    return staged


def _read_files(run: Run, reader: FileReader, files: list[SourceFile]) -> StagedOutput:
    total_bytes = sum(file.size for file in files)
    spark = get_spark(run, total_bytes / _BYTES_PER_ROW)
    log.info("  %s: reading %s files, %.1f MB", reader.kind.setting, f"{len(files):,}", total_bytes / 1e6)
    tasks = count_tasks(spark, total_bytes, _BYTES_PER_TASK)
    files_by_task = [files[first::tasks] for first in range(min(tasks, len(files)))]
    return run_on_items(spark, files_by_task, reader, Staging.of(run), tasks)


def _rebuild_weeks(
    run: Run,
    kind: InputKind,
    staged: list[StagedOutput],
    absent_files: list[str],
    scope: Scope,
    publication: Publication,
) -> pa.Table:
    """Drop duplicates from the scope's rows, add them to the publication, and return their `funnel`."""
    if absent_files:
        log.info(
            "  keeping the rows of %d files that are gone, such as %s", len(absent_files), absent_files[0]
        )
    table, staging = kind.table, Staging.of(run)
    audit_scope = {**scope, "stage": ["ingest"], "input": [kind.name]}
    rows = _gather_rows(run, table, staged, absent_files, scope)
    unreadable = _gather_rows(run, REJECTED_ROWS, staged, absent_files, audit_scope).drop("is_old")

    best_first = _sort_by_key(rows, table, sum(output.count(table) for output in staged))
    kept = run_on_batches(best_first, partial(dedupe, table, kind.name), staging)
    duplicates = kept.read_frame(REJECTED_ROWS)
    rejected = run_on_batches(unreadable.unionByName(duplicates), count_rejected, staging)
    funnel = sum_funnel(pa.concat_tables([kept.collect(FUNNEL), rejected.collect(FUNNEL)]))

    add_staged(publication, table, kept, scope)
    add_staged(publication, REJECTED_ROWS, rejected, audit_scope)
    publication.add(FUNNEL, funnel, audit_scope)
    return funnel


def _gather_rows(
    run: Run, table: Table, staged: list[StagedOutput], absent_files: list[str], scope: Scope
) -> DataFrame:
    """Add to the rows just read the stored rows of files that are gone, which are marked `is_old`."""
    spark, in_weeks = get_spark(run), F.col("week").isin(scope["week"])
    frames = [
        output.read_frame(table).where(in_weeks).withColumn("is_old", F.lit(False)) for output in staged
    ]
    if absent_files or not frames:
        names = spark.createDataFrame(pa.table({"source": pa.array(absent_files, pa.string())}))
        stored = read_frame(spark, run.lake, table, scope).join(names, "source", "left_semi")
        frames.append(stored.withColumn("is_old", F.lit(True)))
    return reduce(DataFrame.unionByName, frames)


def _sort_by_key(rows: DataFrame, table: Table, row_count: int) -> DataFrame:
    """Put rows that share a key side by side, with the one to keep first.

    A row just read beats a stored one, and the other columns break ties, so that every run keeps the same
    row. Pings end up split by vehicle and sorted by time, which is how matching reads them.
    """
    key = table.key[1:]  # without agency_id, which all the rows share
    other_columns = (F.col(name).asc_nulls_last() for name in table.names if name not in table.key)
    tasks = count_tasks(rows.sparkSession, row_count, SHUFFLED_ROWS_PER_TASK)
    return rows.repartition(tasks, key[0]).sortWithinPartitions(*key, "is_old", *other_columns)


def _refuse_corrupt_weeks(agency: Agency, files: InputFiles, funnel: pa.Table) -> None:
    for row in funnel.to_pylist():
        if row["outcome"] == "corrupt_snapshot":
            total = len(files.find_names([row["week"]]))
            if row["rows"] > agency.max_corrupt_share * total:
                raise InputError(
                    f"{agency.avl}: {row['rows']:,} of the {total:,} files of {row['week']} are corrupt",
                    "`bustr check` names some. Fetch them again or remove them, or raise max_corrupt_share.",
                )
