"""The lake as Spark sees it."""

import logging
import time
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from expectations.gate import Publication
from schemas.lake import Lake, Scope, predicate
from schemas.table import Table

log = logging.getLogger(__name__)


def read_frame(spark: SparkSession, lake: Lake, table: Table, scope: Scope) -> DataFrame:
    lake.create(table)
    frame = spark.read.format("delta").load(_address(lake, table))
    return frame.where(predicate(scope, backslash_escapes=True))


def add_frame(publication: Publication, table: Table, frame: DataFrame, scope: Scope) -> None:
    """`Publication.add` for a frame, which should be cheap to compute twice."""
    started = time.perf_counter()
    frame = frame.select(*table.names)
    flat = [
        F.size(c.name).alias(c.name) if pa.types.is_list(c.type) else F.col(c.name) for c in table.columns
    ]
    publication.audit(table, frame.select(*flat), "spark", scope["week"])
    log.debug("Checked %s in %.1f s", table.name, time.perf_counter() - started)
    publication.defer(lambda: _replace(publication.lake, table, frame, scope))


def _replace(lake: Lake, table: Table, frame: DataFrame, scope: Scope) -> None:
    started = time.perf_counter()
    lake.create(table)
    # Replacing whole partitions only touches the log. Any finer condition makes Delta search the files.
    where = predicate(
        scope if _has_other_rows(lake, table, scope) else {"week": scope["week"]}, backslash_escapes=True
    )
    frame.write.format("delta").mode("overwrite").option("replaceWhere", where).save(_address(lake, table))
    rows = lake.dataset(table, scope["week"]).count_rows()
    log.info(
        "  %s: %s rows in %s (%.1f s)",
        table.name,
        f"{rows:,}",
        _span(scope["week"]),
        time.perf_counter() - started,
    )


def _has_other_rows(lake: Lake, table: Table, scope: Scope) -> bool:
    outside = pc.scalar(False)
    for name, values in scope.items():
        outside |= ~pc.field(name).isin(values)
    return lake.dataset(table, scope["week"]).count_rows(outside) > 0


def _address(lake: Lake, table: Table) -> str:
    return lake.uri(table).replace("s3://", "s3a://", 1)


def _span(weeks: Sequence[str]) -> str:
    return weeks[0] if len(weeks) == 1 else f"{len(weeks)} weeks"
