"""Run pure Arrow code on the executors once, and keep each table that it yields as staged files."""

import json
import logging
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake.transaction import AddAction
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from jobs.staging import StagedFile, Staging
from schemas.errors import BustrError
from schemas.lake import Lake
from schemas.storage import filesystem
from schemas.table import Rows, Table

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Work = Callable[[Iterator[pa.RecordBatch]], Iterable[Rows]]

SHUFFLED_ROWS_PER_TASK = 1_500_000
_PROGRESS_EVERY_S = 20


class Harvest:
    """What some work yielded. The rows go from Arrow to Parquet in the task, never through the JVM."""

    def __init__(self, frame: DataFrame, work: Work, staging: Staging) -> None:
        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            try:
                outcome: object = list(staging.write(work(iter(batches))))
            except BustrError as error:  # as data, or Spark would retry it and bury it in a Java trace
                outcome = error
            yield pa.record_batch({"outcome": [pickle.dumps(outcome)]})

        self._spark, self._staging = frame.sparkSession, staging
        self._files: list[StagedFile] = []
        with _progress(self._spark):
            rows = frame.mapInArrow(task, "outcome binary").collect()
        for outcome in (pickle.loads(row.outcome) for row in rows):
            if isinstance(outcome, BustrError):
                raise outcome
            self._files += outcome

    def __getitem__(self, table: Table) -> DataFrame:
        folder, schema = spark_address(self._staging.folder(table.name)), from_arrow_schema(table.schema)
        if paths := [f"{folder}/{file.path}" for file in self._of(table)]:
            reader = (
                self._spark.read.schema(schema).option("basePath", folder).option("__globPaths__", "false")
            )
            return reader.parquet(*paths).select(*table.names)
        return self._spark.createDataFrame(table.empty(), schema)

    def count(self, table: Table) -> int:
        return sum(file.rows for file in self._of(table))

    def collect(self, table: Table) -> pa.Table:
        """For tables that are small."""
        files, folder = filesystem(self._staging.folder(table.name), self._staging.storage)
        parts = [table.empty()]
        for file in self._of(table):
            rows = pq.ParquetFile(f"{folder}/{file.path}", filesystem=files).read()
            parts.append(table.conform(rows.append_column("week", pa.repeat(file.week, len(rows)))))
        return pa.concat_tables(parts)

    def move_into(self, lake: Lake, table: Table, weeks: Sequence[str]) -> None:
        """Make the files the whole of these weeks, in one commit."""
        files, staged = filesystem(self._staging.folder(table.name), self._staging.storage)
        _, published = filesystem(lake.uri(table), lake.storage)
        delta, added = lake.create(table), []
        for file in self._of(table):
            files.create_dir(f"{published}/week={file.week}")
            files.move(f"{staged}/{file.path}", f"{published}/{file.path}")
            stats = json.dumps({"numRecords": file.rows})
            added.append(
                AddAction(file.path, file.size, {"week": file.week}, int(time.time() * 1000), True, stats)
            )
        delta.create_write_transaction(
            [*added], "overwrite", delta.schema(), ["week"], [("week", "in", list(weeks))]
        )

    def _of(self, table: Table) -> list[StagedFile]:
        return [file for file in self._files if file.table_name == table.name]


def harvest_each(
    spark: SparkSession,
    items: Sequence[Item],
    work: Callable[[Item], Iterable[Rows]],
    staging: Staging,
    tasks: int,
) -> Harvest:
    """Do the work for each item. A task takes a run of neighbouring items."""
    shared = spark.sparkContext.broadcast(items)

    def do_each(batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        for batch in batches:
            for number in batch["id"].to_pylist():
                yield from work(shared.value[number])

    return Harvest(spark.range(len(items), numPartitions=max(1, min(tasks, len(items)))), do_each, staging)


def task_count(spark: SparkSession, size: int, size_per_task: int) -> int:
    """Whole rounds of the cores, so that none stands idle in the last."""
    cores = spark.sparkContext.defaultParallelism
    return cores * max(1, math.ceil(size / size_per_task / cores))


def spark_address(location: str) -> str:
    return location.replace("s3://", "s3a://", 1)


def whole_groups(batches: Iterator[pa.RecordBatch], columns: Sequence[str]) -> Iterator[pa.Table]:
    """Recut sorted batches so that rows which agree on the columns stay together."""
    held: pa.Table | None = None
    for batch in batches:
        rows = pa.table(batch) if held is None else pa.concat_tables([held, pa.table(batch)])
        last = rows.select(columns).slice(len(rows) - 1)
        ready = len(rows) - len(rows.select(columns).join(last, list(columns), join_type="left semi"))
        if ready:
            yield rows.slice(0, ready).combine_chunks()
        held = rows.slice(ready)
    if held is not None:
        yield held.combine_chunks()


@contextmanager
def _progress(spark: SparkSession) -> Iterator[None]:
    done, tracker = threading.Event(), spark.sparkContext.statusTracker()

    def tell() -> None:
        while not done.wait(_PROGRESS_EVERY_S):
            for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())):
                log.info("  %d of %d tasks done", stage.numCompletedTasks, stage.numTasks)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        done.set()
