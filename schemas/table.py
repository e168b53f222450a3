"""How a table is declared. Its Arrow schema, Spark schema, comments and dictionary all come from this."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

STRING, BOOL, DATE = pa.string(), pa.bool_(), pa.date32()
BYTE, INT, LONG = pa.int8(), pa.int32(), pa.int64()
FLOAT, DOUBLE = pa.float32(), pa.float64()
INSTANT = pa.timestamp("us", "UTC")


def list_of(element: pa.DataType) -> pa.DataType:
    return pa.list_(pa.field("element", element))


@dataclass(frozen=True)
class Column:
    """`optional` and `between` are enforced by the table's suite, which can explain a failure."""

    name: str
    type: pa.DataType
    meaning: str
    optional: bool = False
    between: tuple[float | None, float | None] | None = None
    one_of: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    row: str  # what one row is
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()  # the columns that identify a row

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def is_weekly(self) -> bool:
        return "week" in self.names

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema(pa.field(column.name, column.type) for column in self.columns)

    @cached_property
    def flat(self) -> "Table":
        """The table as its suite sees it, with each list replaced by its length. Itself if it has none."""
        columns = tuple(replace(c, type=INT) if pa.types.is_list(c.type) else c for c in self.columns)
        return self if columns == self.columns else replace(self, name=f"{self.name}.flat", columns=columns)

    def flatten(self, rows: pa.Table) -> pa.Table:
        """Conforming rows, as rows of `flat`."""
        columns = [pc.list_value_length(c) if pa.types.is_list(c.type) else c for c in rows.columns]
        return pa.table(columns, schema=self.flat.schema)

    def empty(self) -> pa.Table:
        return self.schema.empty_table()

    def conform(self, rows: pa.Table) -> pa.Table:
        """Exactly this table's columns, in order and type. An optional column that is absent is null."""
        return self.build(**{name: rows[name] for name in rows.column_names if name in self.names})

    def build(self, **values: Any) -> pa.Table:
        """Rows from a column per keyword: Arrow, NumPy or a list (NaN is null), or a scalar to repeat."""
        if unknown := set(values) - set(self.names):
            raise KeyError(f"{self.name} has no column {sorted(unknown)}")
        length = next((len(value) for value in values.values() if _is_column(value)), 1)
        return pa.table(
            [
                _as_arrow(values.get(column.name) if column.optional else values[column.name], column, length)
                for column in self.columns
            ],
            schema=self.schema,
        )

    def from_records(self, records: list[dict[str, Any]]) -> pa.Table:
        return pa.Table.from_pylist(records, self.schema)


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _as_arrow(value: Any, column: Column, length: int) -> pa.Array | pa.ChunkedArray:
    if isinstance(value, pa.Array | pa.ChunkedArray):
        return value if value.type.equals(column.type, check_metadata=True) else value.cast(column.type)
    if not _is_column(value):
        return pa.repeat(pa.scalar(value, column.type), length)
    if isinstance(value, list):
        return pa.array(value, column.type, from_pandas=True)
    return _as_arrow(pa.array(value, from_pandas=True), column, length)


# What one piece of work yields, by the table that it is for.
Rows = dict[Table, pa.Table]
