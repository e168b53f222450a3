"""What the lake holds, read from the Delta logs alone."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bustr.analysis.database import Database, unknown_table_error
from bustr.analysis.views import all_views
from schemas.lake import Lake
from schemas.table import Table
from schemas.tables import all_tables

_FILES = pa.schema([("week", pa.string()), ("rows", pa.int64()), ("bytes", pa.int64())])


def list_tables(lake: Lake) -> pa.Table:
    """List the tables with their sizes and weeks, and then the views."""
    tables = [
        {"name": name, "kind": "table", **_measure_extent(_list_files(lake, table)), "one_row_is": table.row}
        for name, table in all_tables().items()
    ]
    views = [{"name": name, "kind": "view", "one_row_is": view.row} for name, view in all_views().items()]
    return pa.Table.from_pylist(tables + views)


def list_columns(database: Database, name: str) -> pa.Table:
    """List the columns of a table or view, with their SQL types and meanings."""
    if table := all_tables().get(name):
        meanings = {column.name: column.meaning for column in table.columns}
    elif view := all_views().get(name):
        meanings = view.meanings
    else:
        raise unknown_table_error(name)
    columns = database.read(f"DESCRIBE {name}")
    names = columns["column_name"].to_pylist()
    types = pc.replace_substring(columns["column_type"], "TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ")
    return pa.table({"column": names, "type": types, "meaning": [meanings[name] for name in names]})


def summarise(lake: Lake, name: str) -> str:
    """Describe a table or view in a sentence or two."""
    if view := all_views().get(name):
        return f"{name} is a view. One row is {view.row}."
    table = all_tables()[name]
    extent = _measure_extent(_list_files(lake, table))
    weeks = f", in {extent['weeks']}" if extent["weeks"] else ""
    key = f" Its key is {', '.join(table.key)}." if table.key else ""
    return (
        f"{name} has {extent['rows']:,} rows and {extent['size_mb']} MB{weeks}.\nOne row is {table.row}.{key}"
    )


def _list_files(lake: Lake, table: Table) -> pa.Table:
    delta = lake.open(table)
    files = pa.table(delta.get_add_actions(flatten=True)) if delta else None
    if not files:
        return _FILES.empty_table()
    weeks = files["partition.week"] if table.is_weekly else pa.nulls(len(files))
    return pa.table([weeks, files["num_records"], files["size_bytes"]], _FILES.names).cast(_FILES)


def _measure_extent(files: pa.Table) -> dict[str, Any]:
    weeks = sorted(pc.unique(files["week"].drop_null()).to_pylist())
    return {
        "rows": pc.sum(files["rows"], min_count=0).as_py(),
        "size_mb": round(pc.sum(files["bytes"], min_count=0).as_py() / 1e6, 2),
        "weeks": f"{weeks[0]}..{weeks[-1]} ({len(weeks)})" if len(weeks) > 1 else "".join(weeks) or None,
    }
