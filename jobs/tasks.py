"""Run pure Arrow code on the executors once, and read each table that it yields as a frame."""

import logging
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from schemas.errors import BustrError
from schemas.table import Rows, Table

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Work = Callable[[Iterator[pa.RecordBatch]], Iterable[Rows]]

_PACKED_BYTES = 2**21  # per Spark row; the JVM copies rows whole
_PROGRESS_EVERY_S = 15


class Harvest:
    """The cached output of some work. A Spark row holds a list of one table's rows."""

    def __init__(self, frame: DataFrame, work: Work, tables: Sequence[Table]) -> None:
        lists = [(table.name, pa.list_(pa.struct(table.schema))) for table in tables]
        schema = pa.schema([*lists, ("error", pa.binary())])
        self._packed = frame.mapInArrow(
            lambda batches: _pack(work(batches), schema), from_arrow_schema(schema)
        )
        self._packed.persist()
        with _progress(frame.sparkSession):
            errors = self._packed.select("error").where(F.col("error").isNotNull()).collect()
        if errors:
            raise pickle.loads(errors[0].error)  # written by `_pack`, in this same job

    def __getitem__(self, table: Table) -> DataFrame:
        return self._packed.select(F.inline(table.name))

    def collect(self, table: Table) -> pa.Table:
        """For tables that are small whatever the size of the input."""
        return table.conform(self[table].toArrow())


def harvest_each(
    spark: SparkSession,
    items: Sequence[Item],
    work: Callable[[Item], Iterable[Rows]],
    tables: Sequence[Table],
    tasks: int,
) -> Harvest:
    """Do the work for each item. A task takes a run of neighbouring items."""
    shared = spark.sparkContext.broadcast(items)

    def do_each(batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        for batch in batches:
            for number in batch["id"].to_pylist():
                yield from work(shared.value[number])

    return Harvest(spark.range(len(items), numPartitions=max(1, min(tasks, len(items)))), do_each, tables)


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


def _pack(yielded: Iterable[Rows], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    def row(name: str, value: pa.Array) -> pa.RecordBatch:
        return pa.record_batch([value if f.name == name else pa.nulls(1, f.type) for f in schema], schema)

    try:
        for rows in yielded:
            for table, part in rows.items():
                size = max(1, len(part) * _PACKED_BYTES // max(part.nbytes, 1))
                for batch in table.conform(part).combine_chunks().to_batches(size):
                    yield row(table.name, pa.ListArray.from_arrays([0, len(batch)], batch.to_struct_array()))
    except BustrError as error:  # as data, or Spark would retry it and then bury it in a Java stack trace
        yield row("error", pa.array([pickle.dumps(error)]))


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
