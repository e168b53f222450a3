"""The lake as Spark sees it: reading frames, and adding what Spark made to a publication."""

import logging
import time

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from expectations.gate import Publication
from jobs.staging import Staging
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
    publication: Publication, table: Table, frame: DataFrame, scope: Scope, staging: Staging
) -> None:
    """`Publication.add` for a frame. It is staged, so that it is computed once and held in no memory."""
    harvest = Harvest(frame, lambda batches: ({table: pa.table(batch)} for batch in batches), staging)
    add_harvest(publication, table, harvest, scope)


def add_harvest(publication: Publication, table: Table, harvest: Harvest, scope: Scope) -> None:
    """`Publication.add` for staged files, which become the table's own without being written again."""
    rows, weeks = harvest.count(table), scope["week"]
    span = weeks[0] if len(weeks) == 1 else f"{len(weeks)} weeks"
    log.info("  %s: %s rows in %s", table.name, f"{rows:,}", span)

    def write() -> None:
        if _has_other_rows(publication.lake, table, scope):
            _replace_among_others(publication.lake, table, harvest[table], scope)
        else:
            harvest.move_into(publication.lake, table, weeks)

    if rows <= _FEW_ROWS:
        publication.add(table, harvest.collect(table), scope)
    else:
        publication.audit(table, harvest[table.flat], "spark", weeks)
        publication.defer(write)


def _replace_among_others(lake: Lake, table: Table, frame: DataFrame, scope: Scope) -> None:
    started = time.perf_counter()
    writer = frame.write.format("delta").mode("overwrite")
    writer.option("replaceWhere", predicate(scope, backslash_escapes=True)).save(
        spark_address(lake.uri(table))
    )
    log.debug("Wrote %s in %.1f s", table.name, time.perf_counter() - started)


def _has_other_rows(lake: Lake, table: Table, scope: Scope) -> bool:
    outside = pc.scalar(False)
    for name, values in scope.items():
        outside |= ~pc.field(name).isin(values)
    return lake.dataset(table, scope["week"]).count_rows(outside) > 0
