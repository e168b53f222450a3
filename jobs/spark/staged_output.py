"""The driver's view of the files that tasks staged: read them, count them, or move them into the lake."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake.transaction import AddAction
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from jobs.spark.session import to_spark_address
from jobs.spark.staging import StagedFile, Staging
from schemas.lake import Lake
from schemas.storage import filesystem
from schemas.table import Table


@dataclass(frozen=True)
class StagedOutput:
    """All that one Spark job staged, which may be rows of several tables."""

    spark: SparkSession
    staging: Staging
    files: Sequence[StagedFile]

    def read_frame(self, table: Table) -> DataFrame:
        """Read a table's staged rows as a Spark frame."""
        folder, schema = to_spark_address(self.staging.folder(table.name)), from_arrow_schema(table.schema)
        if paths := [f"{folder}/{file.path}" for file in self._list_files(table)]:
            reader = self.spark.read.schema(schema).option("basePath", folder)
            # Without this option, Spark takes a `[` or `*` in the home's path for a pattern.
            return reader.option("__globPaths__", "false").parquet(*paths).select(*table.names)
        return self.spark.createDataFrame(table.empty(), schema)

    def count(self, table: Table) -> int:
        """Count a table's staged rows, without reading them."""
        return sum(file.rows for file in self._list_files(table))

    def collect(self, table: Table) -> pa.Table:
        """Read a small table's staged rows into the driver's memory."""
        disk, folder = filesystem(self.staging.folder(table.name), self.staging.storage)
        parts = [table.empty()]
        for file in self._list_files(table):
            rows = pq.ParquetFile(f"{folder}/{file.path}", filesystem=disk).read()
            parts.append(table.conform(rows.append_column("week", pa.repeat(file.week, len(rows)))))
        return pa.concat_tables(parts)

    def move_into(self, lake: Lake, table: Table, weeks: Sequence[str]) -> None:
        """Move a table's staged files into the lake, where they replace these weeks in one commit."""
        disk, staged = filesystem(self.staging.folder(table.name), self.staging.storage)
        _, published = filesystem(lake.uri(table), lake.storage)
        delta, added = lake.create(table), []
        for file in self._list_files(table):
            disk.create_dir(f"{published}/week={file.week}")
            disk.move(f"{staged}/{file.path}", f"{published}/{file.path}")
            added.append(
                AddAction(
                    path=file.path,
                    size=file.size,
                    partition_values={"week": file.week},
                    modification_time=int(time.time() * 1000),
                    data_change=True,
                    stats=json.dumps({"numRecords": file.rows}),
                )
            )
        delta.create_write_transaction(
            [*added],
            mode="overwrite",
            schema=delta.schema(),
            partition_by=["week"],
            partition_filters=[("week", "in", list(weeks))],
        )

    def _list_files(self, table: Table) -> list[StagedFile]:
        return [file for file in self.files if file.table_name == table.name]
