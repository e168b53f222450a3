"""Parquet files that tasks write beside the tables, to be audited before any reader can see them.

Executors import this module, so it stays clear of slow imports, as `jobs.spark.executors` does.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from uuid import uuid4

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from schemas.config.platform import Storage
from schemas.ids import content_id
from schemas.run import Run
from schemas.storage import filesystem
from schemas.table import Rows, Table

_BUFFERED_BYTES = 2**26  # in one task, before they are written out as row groups


@dataclass(frozen=True)
class StagedFile:
    """A finished Parquet file that holds one task's rows of one table and week."""

    table_name: str
    week: str | None
    path: str  # within the table's folder, here and once it is published
    rows: int
    size: int


@dataclass(frozen=True)
class Staging:
    """The folder where tasks write, with a subfolder for each table."""

    root: str
    storage: Storage

    @classmethod
    def of(cls, run: Run) -> "Staging":
        """Locate the staging folder of a run's home.

        A home has one, and its lock keeps other runs out. So a run also clears up after one that crashed.
        """
        return cls(f"{run.lake.root}/.staging-{content_id(run.home.root)}", run.config.storage)

    def folder(self, table_name: str) -> str:
        """Locate the folder of one table's staged files."""
        return f"{self.root}/{table_name}"

    def write(self, yielded: Iterable[Rows]) -> Iterator[StagedFile]:
        """Write a task's rows as one file for each table and week, and return the files.

        Only files that are returned get published, so Spark may safely try a task twice.
        """
        files: dict[tuple[Table, str | None], _OpenFile] = {}
        buffers: dict[_OpenFile, list[pa.Table]] = defaultdict(list)
        buffered_bytes = 0
        for rows in yielded:
            for table, part in _add_flat_copies(rows):
                for week, of_week in _split_by_week(table, part):
                    if (table, week) not in files:
                        files[table, week] = _OpenFile(self, table.name, week, of_week.schema)
                    buffers[files[table, week]].append(of_week)
                    buffered_bytes += of_week.nbytes
            if buffered_bytes > _BUFFERED_BYTES:
                _flush(buffers)
                buffered_bytes = 0
        _flush(buffers)
        return (file.close() for file in files.values())

    def clear(self) -> None:
        """Delete all that is staged."""
        files, folder = filesystem(self.root, self.storage)
        with suppress(FileNotFoundError):
            files.delete_dir(folder)


class _OpenFile:
    def __init__(self, staging: Staging, table_name: str, week: str | None, schema: pa.Schema) -> None:
        self._table_name, self._week, self._rows = table_name, week, 0
        self._path = (f"week={week}/" if week else "") + f"part-{uuid4()}.parquet"
        files, folder = filesystem(staging.folder(table_name), staging.storage)
        files.create_dir(f"{folder}/{self._path}".rpartition("/")[0])
        self._sink = files.open_output_stream(f"{folder}/{self._path}")
        self._writer = pq.ParquetWriter(
            self._sink, schema, use_dictionary=list(_list_dictionary_columns(schema))
        )

    def add(self, rows: pa.Table) -> None:
        self._writer.write_table(rows)
        self._rows += len(rows)

    def close(self) -> StagedFile:
        self._writer.close()
        size = self._sink.tell()
        self._sink.close()
        return StagedFile(self._table_name, self._week, self._path, self._rows, size)


def _add_flat_copies(rows: Rows) -> Iterator[tuple[Table, pa.Table]]:
    """Follow each table that has lists with a copy that has their lengths, which is quicker to audit."""
    for table, part in rows.items():
        conformed = table.conform(part)
        yield table, conformed
        if table.flat is not table:
            yield table.flat, table.flatten(conformed)


def _split_by_week(table: Table, rows: pa.Table) -> Iterator[tuple[str | None, pa.Table]]:
    if not table.is_weekly:
        yield None, rows
        return
    weeks = pc.unique(rows["week"]).to_pylist()
    for week in weeks:
        of_week = rows if len(weeks) == 1 else rows.filter(pc.equal(rows["week"], week))
        yield week, of_week.drop_columns("week")  # a partition's value is in its folder's name


def _flush(buffers: dict[_OpenFile, list[pa.Table]]) -> None:
    while buffers:
        file, parts = buffers.popitem()
        file.add(pa.concat_tables(parts))


def _list_dictionary_columns(schema: pa.Schema) -> Iterator[str]:
    """List the Parquet columns that dictionary encoding shrinks. On measurements it only costs time."""
    for field in schema:
        is_list = pa.types.is_list(field.type)
        kind = field.type.value_type if is_list else field.type
        if not (pa.types.is_floating(kind) or pa.types.is_timestamp(kind)):
            yield f"{field.name}.list.element" if is_list else field.name
