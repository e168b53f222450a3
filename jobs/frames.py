"""The lake as Spark sees it: reading frames, and adding what Spark made to a publication."""

import logging
import time
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from expectations.gate import Publication
from jobs.tasks import Harvest, spark_address
from schemas.lake import Lake, Scope, predicate
from schemas.table import Table

log = logging.getLogger(__name__)

# Spark takes seconds to check and write any table. The driver does this many rows in a tenth of one.
_FEW_ROWS = 20_000


def read_frame(spark: SparkSession, lake: Lake, table: Table, scope: Scope) -> DataFrame:
    lake.create(table)
    frame = spark.read.format("delta").load(spark_address(lake.uri(table)))
    return frame.where(predicate(scope, backslash_escapes=True))


def add_frame(
    publication: Publication, table: Table, frame: DataFrame, scope: Scope, rows: int | None = None
) -> None:
    """`Publication.add` for a frame. Give its number of `rows` if it is cached already."""
    frame = frame.select(*table.names)
    rows = frame.persist().count() if rows is None else rows
    if _announce(table, rows, scope) <= _FEW_ROWS:
        publication.add(table, frame.toArrow() if rows else table.empty(), scope)
    else:
        _add(publication, table, frame, scope, lambda: _write(publication.lake, table, frame, scope))


def add_harvest(publication: Publication, table: Table, harvest: Harvest, scope: Scope) -> None:
    """`Publication.add` for staged files, which become the table's own without being written again."""

    def write() -> None:
        if _has_other_rows(publication.lake, table, scope):
            _write(publication.lake, table, harvest[table], scope)
        else:
            harvest.move_into(publication.lake, table, scope["week"])

    if _announce(table, harvest.count(table), scope) <= _FEW_ROWS:
        publication.add(table, harvest.collect(table), scope)
    else:
        _add(publication, table, harvest[table], scope, write)


def _announce(table: Table, rows: int, scope: Scope) -> int:
    weeks = scope["week"]
    log.info(
        "  %s: %s rows in %s", table.name, f"{rows:,}", weeks[0] if len(weeks) == 1 else f"{len(weeks)} weeks"
    )
    return rows


def _add(
    publication: Publication, table: Table, frame: DataFrame, scope: Scope, write: Callable[[], None]
) -> None:
    flat = [
        F.size(c.name).alias(c.name) if pa.types.is_list(c.type) else F.col(c.name) for c in table.columns
    ]
    publication.audit(table, frame.select(*flat), "spark", scope["week"])
    publication.defer(write)


def _write(lake: Lake, table: Table, frame: DataFrame, scope: Scope) -> None:
    started = time.perf_counter()
    lake.create(table)
    # Replacing whole partitions only touches the log. Any finer condition makes Delta search the files.
    replaced = scope if _has_other_rows(lake, table, scope) else {"week": scope["week"]}
    writer = frame.write.format("delta").mode("overwrite")
    writer.option("replaceWhere", predicate(replaced, backslash_escapes=True)).save(
        spark_address(lake.uri(table))
    )
    log.debug("Wrote %s in %.1f s", table.name, time.perf_counter() - started)


def _has_other_rows(lake: Lake, table: Table, scope: Scope) -> bool:
    outside = pc.scalar(False)
    for name, values in scope.items():
        outside |= ~pc.field(name).isin(values)
    return lake.dataset(table, scope["week"]).count_rows(outside) > 0
