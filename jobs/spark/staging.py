"""Parquet files that tasks write beside the tables, to be audited before any reader can see them.

Executors import this module, so it stays clear of slow imports, as `jobs.spark.executors` does.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from schemas.config.platform import Storage
from schemas.ids import content_id
from schemas.lake.data_files import DataFile, DataFileWriter, split_by_week
from schemas.run import Run
from schemas.storage import filesystem
from schemas.table import Rows, Table, select_not_finite

_BUFFERED_BYTES = 2**26  # in one task, before they are written out as row groups

# A table's name, and a file that holds one task's rows of it for one week.
StagedFile = tuple[str, DataFile]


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
        writers: dict[tuple[str, str | None], DataFileWriter] = {}
        buffers: dict[DataFileWriter, list[pa.Table]] = defaultdict(list)
        buffered_bytes = 0
        for rows in yielded:
            for table, part in _add_audit_copies(rows):
                for week, of_week in split_by_week(table, part):
                    if (table.name, week) not in writers:
                        disk, folder = filesystem(self.folder(table.name), self.storage)
                        writers[table.name, week] = DataFileWriter(disk, folder, week, table.schema)
                    buffers[writers[table.name, week]].append(of_week)
                    buffered_bytes += of_week.nbytes
            if buffered_bytes > _BUFFERED_BYTES:
                _flush(buffers)
                buffered_bytes = 0
        _flush(buffers)
        return ((name, writer.close()) for (name, _), writer in writers.items())

    def clear(self) -> None:
        """Delete all that is staged."""
        files, folder = filesystem(self.root, self.storage)
        with suppress(FileNotFoundError):
            files.delete_dir(folder)


def _add_audit_copies(rows: Rows) -> Iterator[tuple[Table, pa.Table]]:
    """Follow each table's rows with what its audit reads: their lists' lengths, and those not finite."""
    for table, part in rows.items():
        conformed = table.conform(part)
        yield table, conformed
        if table.flat is not table:
            yield table.flat, table.flatten(conformed)
        yield table.not_finite, select_not_finite(conformed)


def _flush(buffers: dict[DataFileWriter, list[pa.Table]]) -> None:
    while buffers:
        writer, parts = buffers.popitem()
        writer.add(pa.concat_tables(parts))
