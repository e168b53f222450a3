"""The Delta tables of one home, read and written without a JVM."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from deltalake import DeltaTable, Schema, write_deltalake
from deltalake.exceptions import TableNotFoundError

from schemas.config.platform import Storage
from schemas.errors import FormatError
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
        """Open the table's Delta log, or return None before its first write. Refuses a newer format."""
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
        files, folder = filesystem(self.uri(table), self.storage)
        paths = sorted(map(unquote, pa.chunked_array(delta.get_add_actions().column("path")).to_pylist()))
        if weeks is not None:
            wanted = {f"week={week}" for week in weeks}
            paths = [path for path in paths if path.partition("/")[0] in wanted]
        return ds.dataset(
            [f"{folder}/{path}" for path in paths],
            table.schema,
            "parquet",
            files,
            ds.partitioning(pa.schema([("week", pa.string())]), flavor="hive") if table.is_weekly else None,
            folder,
        )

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
        if delta := self.open(table):
            stored = {column.name for column in delta.schema().fields}
            if new := [column for column in Schema.from_arrow(schema).fields if column.name not in stored]:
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
        self.create(table)
        write_deltalake(
            self.uri(table),
            table.conform(rows),
            mode="overwrite",
            predicate=predicate(scope) or None,
            storage_options=self._options,
        )

    @property
    def _options(self) -> dict[str, str]:
        return delta_options(self.root, self.storage)
