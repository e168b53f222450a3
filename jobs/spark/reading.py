"""The two Spark jobs of the ingest stage: read inputs, and sort their rows so that duplicates meet."""

import logging
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from jobs.spark.executors.ingest import RANK, FileReader, RankedInput, Sifter, with_rank
from jobs.spark.session import get_spark
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from jobs.spark.tasks import SHUFFLED_ROWS_PER_TASK, count_tasks, run_on_batches, run_on_items
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import REJECTED_ROWS

log = logging.getLogger(__name__)

# Both unpacked.
_BYTES_PER_TASK = 2**26
_BYTES_PER_ROW = 60


def read_inputs(run: Run, reader: FileReader, inputs: Sequence[RankedInput]) -> StagedOutput:
    """Share inputs among tasks, and stage what `reader` yields."""
    total_bytes = sum(each.file.size for each in inputs)
    spark = get_spark(run, total_bytes / _BYTES_PER_ROW)
    log.info("  %s: reading %s files, %.1f MB", reader.kind.setting, f"{len(inputs):,}", total_bytes / 1e6)
    tasks = count_tasks(spark, total_bytes, _BYTES_PER_TASK)
    by_task = [inputs[first::tasks] for first in range(min(tasks, len(inputs)))]
    return run_on_items(spark, by_task, reader, Staging.of(run), tasks)


def sift_rows(
    run: Run, sifter: Sifter, staged: Sequence[StagedOutput], weeks: Sequence[str]
) -> tuple[StagedOutput, StagedOutput]:
    """Sift some weeks' staged rows into the kept and the rejected, each with its part of `funnel`."""
    table, staging = sifter.kind.table, Staging.of(run)
    staged = staged or [StagedOutput(get_spark(run), staging, [])]
    rows, unreadable = (_gather(with_rank(each), staged, weeks) for each in (table, REJECTED_ROWS))
    best_first = _sort_by_key(rows, table, sum(output.count(table) for output in staged))
    kept = run_on_batches(best_first, sifter.dedupe, staging)
    rejected = unreadable.unionByName(kept.read_frame(REJECTED_ROWS), allowMissingColumns=True)
    return kept, run_on_batches(rejected, sifter.count_rejected, staging)


def _gather(table: Table, staged: Sequence[StagedOutput], weeks: Sequence[str]) -> DataFrame:
    frames = (output.read_frame(table).where(F.col("week").isin(list(weeks))) for output in staged)
    return reduce(DataFrame.unionByName, frames)


def _sort_by_key(rows: DataFrame, table: Table, row_count: int) -> DataFrame:
    """Put rows that share a key side by side, with the one to keep first.

    The newer input wins. Within one input the other columns break ties, so that every run keeps the same row.
    Pings end up split by vehicle and sorted by time, which is how matching reads them.
    """
    key = table.key[1:]  # without agency_id, which all the rows share
    other_columns = (F.col(name).asc_nulls_last() for name in table.names if name not in table.key)
    tasks = count_tasks(rows.sparkSession, row_count, SHUFFLED_ROWS_PER_TASK)
    return rows.repartition(tasks, key[0]).sortWithinPartitions(*key, F.col(RANK.name).desc(), *other_columns)
