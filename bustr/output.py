"""Write rows for a terminal, a spreadsheet or another program. Text from users' files stays text in each."""

import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
from rich.cells import cell_len

from schemas.errors import ConfigError

# Spreadsheets run a cell that starts like this, even when it is quoted. A signed number is harmless.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"  # noqa: RUF001
_NUMBER = r"^-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Characters that would move a terminal's cursor, restyle it or reverse the text around them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A table is for reading, and must be held whole to line it up.
_TABLE_ROWS = 1000
_TABLE_LIST_ITEMS = 4


def write_rows(
    table: pa.Table | pa.RecordBatchReader, format: str | None = None, destination: Path | None = None
) -> None:
    """Write as `table`, `csv`, `json` or `parquet`, to a file or else to standard output.

    With no format, the file's suffix chooses. A reader is streamed.
    """
    format = choose_format(format, destination)
    if format == "parquet" and destination is None and sys.stdout.isatty():
        raise ConfigError("Parquet cannot be shown in a terminal", "Name a file with --output.")
    with open_output(destination) as sink:
        _WRITERS[format](table.to_reader() if isinstance(table, pa.Table) else table, sink)


def write_json(value: Any, destination: Path | None = None) -> None:
    """Write any value as one line of JSON, to a file or else to standard output."""
    with open_output(destination) as sink:
        sink.write(f"{as_json(value)}\n".encode())


def choose_format(format: str | None, destination: Path | None, formats: Sequence[str] = ()) -> str:
    """Choose the format that was asked for, else that of the file's suffix, else the first of `formats`.

    Any other than `formats` is refused. By default they are those of `write_rows`.
    """
    formats = formats or tuple(_WRITERS)
    suffix = destination.suffix.lower().lstrip(".") if destination else ""
    if format and format not in formats:
        raise ConfigError(f"cannot write the format {format!r}", f"Give --format {'|'.join(formats)}.")
    if not format and suffix and suffix not in formats:
        endings = ", ".join(f".{name}" for name in formats if name != "table")
        raise ConfigError(f"{destination}: cannot write the format {suffix!r}", f"End its name in {endings}.")
    return format or suffix or formats[0]


def is_for_reading(format: str | None, destination: Path | None) -> bool:
    """Tell whether an answer goes to a person at a terminal, who wants it rounded and explained."""
    return format in (None, "table") and destination is None


@contextmanager
def open_output(destination: Path | None) -> Iterator[BinaryIO]:
    """Open standard output, or a file that replaces the destination only once it is complete."""
    if destination is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    is_stream = destination.exists() and not destination.is_file()  # a pipe or device cannot be replaced
    draft = destination if is_stream else destination.with_name(f".{destination.name}.{os.getpid()}.tmp")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        sink = draft.open("wb")
    except OSError as error:
        raise ConfigError(f"{destination}: {error.strerror}", "Name a file that can be written.") from error
    try:
        with sink:
            yield sink
        if not is_stream:
            draft.replace(destination)
    finally:
        if not is_stream:
            draft.unlink(missing_ok=True)


def printable(text: str) -> str:
    """Spell out the text's control characters, so that a terminal shows them and does not obey them."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def as_json(value: Any) -> str:
    """Encode a value as strict JSON: times in ISO 8601, and NaN and infinity as null."""
    return json.dumps(_to_json_value(value), ensure_ascii=False)


def _to_json_value(value: Any) -> Any:
    match value:
        case float():
            return value if math.isfinite(value) else None
        case None | str() | int():
            return value
        case Decimal():
            return int(value) if value.as_tuple().exponent == 0 else float(value)
        case date() | time():
            return value.isoformat()
        case dict():
            return {key: _to_json_value(item) for key, item in value.items()}
        case pa.MonthDayNano():
            return {"months": value.months, "days": value.days, "seconds": value.nanoseconds / 1e9}
        case list() | tuple():
            return [_to_json_value(item) for item in value]
    return value.hex() if isinstance(value, bytes) else str(value)


def _write_table(rows: pa.RecordBatchReader, sink: BinaryIO) -> None:
    head = pa.Table.from_batches([], rows.schema)
    for batch in rows:
        head = pa.concat_tables([head, pa.table(batch)])
        if len(head) > _TABLE_ROWS:
            break
    columns = [
        _align_column(*named) for named in zip(head.column_names, head[:_TABLE_ROWS].columns, strict=True)
    ]
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    if len(head) > _TABLE_ROWS:
        lines.append(f"(the first {_TABLE_ROWS:,} rows; --format csv gives them all)")
    elif not len(head):
        lines.append("(no rows)")
    sink.write("".join(f"{line}\n" for line in lines).encode())


def _align_column(name: str, column: pa.ChunkedArray) -> list[str]:
    cells = [printable(text) for text in (name, *map(_format_cell, column.to_pylist()))]
    width = max(map(cell_len, cells))
    cells.insert(1, "-" * width)
    if _is_number(column.type):
        return [" " * (width - cell_len(cell)) + cell for cell in cells]
    return [cell + " " * (width - cell_len(cell)) for cell in cells]


def _format_cell(value: Any) -> str:
    match value:
        case None:
            return ""
        case float():
            return f"{value:.0f}" if abs(value) >= 1e7 else f"{value:.7g}"
        case datetime():
            return value.isoformat(" ", "seconds")
        case list():
            more = [f"... {len(value)} in all"] if len(value) > _TABLE_LIST_ITEMS else []
            return f"[{', '.join([*map(_format_cell, value[:_TABLE_LIST_ITEMS]), *more])}]"
        case bool() | dict() | tuple():
            return as_json(value)
    return str(_to_json_value(value))


def _write_csv(rows: pa.RecordBatchReader, sink: BinaryIO) -> None:
    names = _escape_formulas(pa.array(rows.schema.names, pa.string())).to_pylist()

    def as_cells(batch: pa.Table | pa.RecordBatch) -> pa.Table:
        return pa.table([_to_csv_column(column) for column in batch.columns], names)

    pacsv.write_csv(as_cells(pa.Table.from_batches([], rows.schema)), sink)
    for batch in rows:
        pacsv.write_csv(as_cells(batch), sink, pacsv.WriteOptions(include_header=False))


def _to_csv_column(column: pa.Array) -> pa.Array:
    kind = column.type
    if _is_number(kind) or kind == pa.bool_() or pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return column
    if kind not in (pa.string(), pa.large_string()):
        values = map(_to_json_value, column.to_pylist())
        column = pa.array([v if v is None or isinstance(v, str) else as_json(v) for v in values], pa.string())
    return _escape_formulas(column)


def _escape_formulas(texts: pa.Array) -> pa.Array:
    is_formula = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER)
    )
    return pc.if_else(is_formula, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _write_json_rows(rows: pa.RecordBatchReader, sink: BinaryIO) -> None:
    separator = "\n"
    sink.write(b"[")
    for batch in filter(len, rows):
        sink.write((separator + ",\n".join(map(as_json, batch.to_pylist()))).encode())
        separator = ",\n"
    sink.write(b"\n]\n")


def _write_parquet(rows: pa.RecordBatchReader, sink: BinaryIO) -> None:
    with pq.ParquetWriter(sink, rows.schema, compression="zstd") as writer:
        for batch in rows:
            writer.write_batch(batch)


_WRITERS: dict[str, Callable[[pa.RecordBatchReader, BinaryIO], None]] = {
    "table": _write_table,
    "csv": _write_csv,
    "json": _write_json_rows,
    "parquet": _write_parquet,
}
