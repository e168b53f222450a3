"""The driver's view of the files that tasks staged: read them, count them, or move them into the lake."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.dataset as ds
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from jobs.spark.session import to_spark_address
from jobs.spark.staging import StagedFile, Staging
from schemas.lake import Lake, Scope
from schemas.lake.data_files import DataFile, open_files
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

    def dataset(self, table: Table) -> ds.Dataset:
        """Open a table's staged rows lazily, on the driver."""
        disk, folder = filesystem(self.staging.folder(table.name), self.staging.storage)
        return open_files(disk, folder, [(f.path, f.week) for f in self._list_files(table)], table.schema)

    def collect(self, table: Table) -> pa.Table:
        """Read a small table's staged rows into the driver's memory."""
        return self.dataset(table).to_table()

    def move_into(self, lake: Lake, table: Table, scope: Scope) -> None:
        """Move a table's staged files into the lake, where they replace the scope's rows in one commit."""
        disk, staged = filesystem(self.staging.folder(table.name), self.staging.storage)
        _, published = filesystem(lake.uri(table), lake.storage)
        files = self._list_files(table)
        for file in files:
            disk.create_dir(f"{published}/{file.path}".rpartition("/")[0])
            disk.move(f"{staged}/{file.path}", f"{published}/{file.path}")
        lake.commit(table, files, scope)

    def _list_files(self, table: Table) -> list[DataFile]:
        return [file for name, file in self.files if name == table.name]
