"""Between the lake and Spark: read a table as a frame, and publish what Spark made through the gate."""

import logging

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from expectations.gate import Publication
from expectations.refusals import refuse_not_finite
from jobs.spark.session import to_spark_address
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from jobs.spark.tasks import run_on_batches
from schemas.lake import Lake, Scope, predicate
from schemas.table import Table

log = logging.getLogger(__name__)

# Spark takes seconds to check any table. The driver does this many rows in a tenth of one.
_FEW_ROWS = 20_000


def read_frame(spark: SparkSession, lake: Lake, table: Table, scope: Scope) -> DataFrame:
    """Read the scope's rows of a stored table as a Spark frame. One that was never written is empty."""
    lake.create(table)
    frame = spark.read.format("delta").load(to_spark_address(lake.uri(table)))
    return frame.where(predicate(scope, backslash_escapes=True)).select(*table.names)


def add_frame(
    publication: Publication, table: Table, frame: DataFrame, scope: Scope, staging: Staging
) -> None:
    """Audit a Spark frame, and have it replace the scope's rows when the publication commits.

    The frame is staged first, so that it is computed once and never held in memory.
    """
    staged = run_on_batches(frame, lambda batches: ({table: pa.table(batch)} for batch in batches), staging)
    add_staged(publication, table, staged, scope)


def add_staged(publication: Publication, table: Table, staged: StagedOutput, scope: Scope) -> None:
    """Audit a table's staged rows, and have them replace the scope's rows when the publication commits.

    The audited files are moved into the table as they are. A few rows go as one file for each week instead.
    """
    rows, weeks = staged.count(table), scope["week"]
    span = weeks[0] if len(weeks) == 1 else f"{len(weeks)} weeks"
    log.info("  %s: %s rows in %s", table.name, f"{rows:,}", span)
    if rows <= _FEW_ROWS:
        publication.add(table, staged.collect(table), scope)
    else:
        refuse_not_finite(table, staged.dataset(table.not_finite), rows)
        publication.audit(table, staged.read_frame(table.flat), list(weeks))
        publication.defer(lambda: staged.move_into(publication.lake, table, scope))
