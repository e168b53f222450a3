"""The Delta tables of one home, read and written without a JVM."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from deltalake import DeltaTable, Schema
from deltalake.exceptions import TableNotFoundError
from deltalake.transaction import AddAction, RemoveAction

from schemas.config.platform import Storage
from schemas.errors import FormatError, TableFeatureError
from schemas.lake.data_files import DataFile, DataFileWriter, open_files, split_by_week
from schemas.lake.other_tools import refuse_unreadable, refuse_unwritable
from schemas.storage import delta_options, filesystem
from schemas.table import Table

FORMAT_VERSION = 1
_FORMAT_PROPERTY = "bustr.formatVersion"
_PROPERTIES = {
    _FORMAT_PROPERTY: str(FORMAT_VERSION),
    # Left on, any writer drops log entries after 30 days, and with them the versions that models point to.
    "delta.enableExpiredLogCleanup": "false",
}

# The rows that a write replaces: those whose every named column has one of its listed values.
Scope = Mapping[str, Sequence[str]]


def predicate(scope: Scope, *, backslash_escapes: bool = False) -> str:
    """Write a scope as an SQL condition. Spark escapes with backslashes, `deltalake` by doubling a quote."""

    def quoted(value: str) -> str:
        if backslash_escapes:
            return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
        return "'" + value.replace("'", "''") + "'"

    return " AND ".join(f"{name} IN ({', '.join(map(quoted, values))})" for name, values in scope.items())


@dataclass(frozen=True)
class Lake:
    """A folder or bucket of Delta tables."""

    root: str
    storage: Storage = field(default_factory=Storage)
    versions: Mapping[str, int] = field(default_factory=dict)  # tables to read as of a version

    def uri(self, table: Table) -> str:
        """Locate a table's folder."""
        return f"{self.root}/{table.name}"

    def open(self, table: Table) -> DeltaTable | None:
        """Open the table's Delta log, or return None before its first write.

        Refuses a newer format, and a table feature that would be read wrongly.
        """
        if "://" not in self.root and not DeltaTable.is_deltatable(self.uri(table)):
            return None
        try:
            delta = DeltaTable(self.uri(table), self.versions.get(table.name), self._options)
        except TableNotFoundError:
            return None
        stored = int(delta.metadata().configuration.get(_FORMAT_PROPERTY, FORMAT_VERSION))
        if stored > FORMAT_VERSION:
            raise FormatError(
                f"{self.uri(table)}: the table has format {stored}, and this release reads {FORMAT_VERSION}",
                "Upgrade bustr. The table is untouched.",
            )
        refuse_unreadable(delta, table, self.uri(table))
        return delta

    def pinned(self, tables: Iterable[Table]) -> "Lake":
        """Return a lake that goes on reading these tables as they are now. Its `versions` records them."""
        now = {table.name: delta.version() for table in tables if (delta := self.open(table))}
        return replace(self, versions={**now, **self.versions})

    def weeks(self, table: Table) -> list[str]:
        """List the weeks that have rows, oldest first."""
        delta = self.open(table)
        return sorted({partition["week"] for partition in delta.partitions()}) if delta else []

    def dataset(self, table: Table, weeks: Iterable[str] | None = None) -> ds.Dataset:
        """Open the table lazily, for reading in batches. A table that was never written is empty."""
        delta = self.open(table)
        if delta is None:
            return ds.dataset(table.empty())
        disk, folder = filesystem(self.uri(table), self.storage)
        return open_files(disk, folder, self._list_files(delta, table, weeks), table.schema)

    def read(
        self,
        table: Table,
        weeks: Iterable[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        where: pc.Expression | None = None,
    ) -> pa.Table:
        """Read the rows of some weeks, or of all. Their order is arbitrary: sort them if it matters."""
        return self.dataset(table, weeks).to_table(columns and list(columns), where)

    def create(self, table: Table) -> DeltaTable:
        """Open the table for writing: make it if it is absent, and add the columns declared since it was."""
        schema = pa.schema(pa.field(c.name, c.type, metadata={"comment": c.meaning}) for c in table.columns)
        if delta := replace(self, versions={}).open(table):
            stored = {column.name for column in delta.schema().fields}
            if new := [column for column in Schema.from_arrow(schema).fields if column.name not in stored]:
                refuse_unwritable(delta, self.uri(table))
                delta.alter.add_columns(new)
            return delta
        return DeltaTable.create(
            self.uri(table),
            schema,
            mode="ignore",
            partition_by=["week"] if table.is_weekly else None,
            name=table.name,
            description=f"One row is {table.row}.",
            configuration=_PROPERTIES,
            storage_options=self._options,
            raise_if_key_not_exists=False,
        )

    def replace(self, table: Table, rows: pa.Table, scope: Scope) -> None:
        """Replace the scope's rows in one commit, unchecked. Stages write through `expectations.gate`."""
        disk, folder = filesystem(self.uri(table), self.storage)
        files = []
        for week, part in split_by_week(table, table.conform(rows)):
            writer = DataFileWriter(disk, folder, week, table.schema)
            writer.add(part)
            files.append(writer.close())
        self.commit(table, files, scope)

    def commit(self, table: Table, files: Sequence[DataFile], scope: Scope) -> None:
        """Have new files in the table's folder replace the scope's rows. Every write ends here.

        A stored file is kept if it has no row in the scope, and dropped if it has no other. One that has both
        is written again without the scope's.
        """
        delta, outside = self.create(table), _build_outside_filter(table, scope)
        refuse_unwritable(delta, self.uri(table))
        disk, folder = filesystem(self.uri(table), self.storage)
        if open_files(disk, folder, [(f.path, f.week) for f in files], table.schema).count_rows(outside):
            raise ValueError(f"{table.name}: some of the rows to write are outside {predicate(scope)}")
        # Columns that another tool or a later release added must survive in a file that is written again.
        unknown = (f for f in pa.schema(delta.schema().to_arrow()) if f.name not in table.names)
        schema, now_ms = pa.schema([*table.schema, *unknown]), int(time.time() * 1000)

        added, removed = list(files), []
        for path, week in self._list_files(delta, table, scope.get("week")):
            stored = open_files(disk, folder, [(path, week)], schema)
            staying = stored.count_rows(outside)
            if staying and staying == stored.count_rows():
                continue
            removed.append(RemoveAction(path, True, now_ms, partition_values=_name_partition(week)))
            if staying:
                writer = DataFileWriter(disk, folder, week, schema)
                for batch in stored.to_batches(filter=outside, batch_readahead=1):
                    if len(batch):
                        writer.add(pa.table(batch))
                added.append(writer.close())
        actions = [
            AddAction(f.path, f.size, _name_partition(f.week), now_ms, True, f.statistics) for f in added
        ]
        if actions or removed:
            delta.create_write_transaction(
                [*removed, *actions], "append", delta.schema(), delta.metadata().partition_columns
            )

    def _list_files(
        self, delta: DeltaTable, table: Table, weeks: Iterable[str] | None
    ) -> list[tuple[str, str | None]]:
        """List the path and week of each stored file of these weeks."""
        actions = pa.table(delta.get_add_actions(flatten=True))
        if not actions:
            return []
        paths = actions["path"].to_pylist()
        if elsewhere := next((path for path in paths if urlsplit(path).scheme or path[0] == "/"), None):
            raise TableFeatureError(
                f"{self.uri(table)}: the table is a shallow clone, which keeps files such as {elsewhere}",
                "Copy the folder of the table that it was cloned from instead.",
            )
        of_files = actions["partition.week"].to_pylist() if table.is_weekly else [None] * len(paths)
        files = zip(map(unquote, paths), of_files, strict=True)
        wanted = None if weeks is None else set(weeks)
        return sorted(file for file in files if wanted is None or file[1] in wanted)

    @property
    def _options(self) -> dict[str, str]:
        return delta_options(self.root, self.storage)


def _build_outside_filter(table: Table, scope: Scope) -> pc.Expression:
    outside = pc.scalar(False)
    for name, values in scope.items():
        outside |= ~pc.field(name).isin(pa.array(list(values)).cast(table.schema.field(name).type))
    return outside


def _name_partition(week: str | None) -> dict[str, str | None]:
    return {} if week is None else {"week": week}
