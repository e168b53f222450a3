"""Run pure Arrow code as Spark tasks, once, and stage each table that it yields as Parquet files.

The rows go from Arrow to Parquet inside the task, since handing them back to the JVM costs more than
computing them. The driver gets only the list of files.
"""

import logging
import math
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import StagedFile, Staging
from schemas.errors import BustrError
from schemas.table import Rows

log = logging.getLogger(__name__)

Item = TypeVar("Item")
BatchWork = Callable[[Iterator[pa.RecordBatch]], Iterable[Rows]]

SHUFFLED_ROWS_PER_TASK = 1_500_000
_PROGRESS_EVERY_S = 20


def run_on_batches(frame: DataFrame, work: BatchWork, staging: Staging) -> StagedOutput:
    """Call `work` on the batches of each partition of the frame, and stage what it yields.

    A `BustrError` in a task is raised again here, on the driver.
    """

    def run_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        try:
            result: object = list(staging.write(work(iter(batches))))
        except BustrError as error:  # returned as data, or Spark would retry it and bury it in a Java trace
            result = error
        yield pa.record_batch({"result": [pickle.dumps(result)]})

    with _log_progress(frame.sparkSession):
        rows = frame.mapInArrow(run_task, "result binary").collect()
    files: list[StagedFile] = []
    for result in (pickle.loads(row.result) for row in rows):
        if isinstance(result, BustrError):
            raise result
        files += result
    return StagedOutput(frame.sparkSession, staging, files)


def run_on_items(
    spark: SparkSession,
    items: Sequence[Item],
    work: Callable[[Item], Iterable[Rows]],
    staging: Staging,
    tasks: int,
) -> StagedOutput:
    """Call `work` on each item, and stage what it yields. A task takes neighbouring items, in order."""
    shared = spark.sparkContext.broadcast(items)

    def work_on_each(batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        for batch in batches:
            for index in batch["id"].to_pylist():
                yield from work(shared.value[index])

    indexes = spark.range(len(items), numPartitions=max(1, min(tasks, len(items))))
    return run_on_batches(indexes, work_on_each, staging)


def count_tasks(spark: SparkSession, size: int, size_per_task: int) -> int:
    """Choose how many tasks share the work: a multiple of the cores, so that none idles at the end."""
    cores = spark.sparkContext.defaultParallelism
    return cores * max(1, math.ceil(size / size_per_task / cores))


@contextmanager
def _log_progress(spark: SparkSession) -> Iterator[None]:
    done, tracker = threading.Event(), spark.sparkContext.statusTracker()

    def log_until_done() -> None:
        while not done.wait(_PROGRESS_EVERY_S):
            for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())):
                log.info("  %d of %d tasks done", stage.numCompletedTasks, stage.numTasks)

    threading.Thread(target=log_until_done, daemon=True).start()
    try:
        yield
    finally:
        done.set()
