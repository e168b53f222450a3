"""The one way in for tables: CSV in any spelling, JSON and Parquet, as batches of Arrow columns."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal

import pyarrow as pa
import pyarrow.parquet as pq

from bustr_transit.feeds import limits
from bustr_transit.feeds.batch import SourceBatch, name_columns
from bustr_transit.feeds.delimited import read_delimited
from bustr_transit.feeds.files import DamagedFileError, SourceFile, Stream, open_streams
from bustr_transit.feeds.json_rows import flatten_structs, read_json
from bustr_transit.feeds.text import peek_text, read_blocks
from schemas.config.agency import Agency
from schemas.errors import InputError

BATCH_ROWS = 100_000

Format = Literal["parquet", "json", "xml", "binary", "csv"]


def sniff_format(stream: Stream) -> Format:
    """Tell a stream's format by its content, since names are often wrong."""
    if stream.head.startswith(b"PAR1"):
        return "parquet"
    text = peek_text(stream)[:256]
    if re.search(r"[\x01-\x08\x0e-\x19]", text) or text.count("\x00") > len(text) / 2:
        return "binary"
    if text.startswith("<"):
        return "xml"
    return "json" if re.match(r"((//|#|```).*\s+)?(\{|\[\s*[{\]])", text) else "csv"


def read_table(file: SourceFile, agency: Agency) -> Iterator[SourceBatch]:
    """Read every table in a file, which may be packed or be an archive of several."""
    with file.open() as whole:
        for stream in open_streams(whole):
            for batch in read_stream(stream, agency):
                yield replace(batch, source=file.name, member=stream.name)


def read_stream(stream: Stream, agency: Agency, pad_short_rows: bool = False) -> Iterator[SourceBatch]:
    """Read one table as batches. A header alone gives one empty batch, and an empty file none.

    A short row may have been cut in mid-value, so it is malformed unless `pad_short_rows` is set.
    """
    match sniff_format(stream):
        case "csv":
            return read_delimited(stream, agency, pad_short_rows)
        case "json":
            return _wrap_in_batches(
                read_json(read_blocks(stream, agency.encoding), stream.name), stream, agency
            )
        case "parquet":
            return _wrap_in_batches(((rows, []) for rows in _read_parquet(stream)), stream, agency)
        case other:
            content = "XML or HTML" if other == "xml" else "binary data"
            raise InputError(
                f"{stream.name}: {content}, not a table", "Save it as CSV, JSON Lines or Parquet."
            )


def _wrap_in_batches(
    parts: Iterable[tuple[pa.Table, list[str]]], stream: Stream, agency: Agency
) -> Iterator[SourceBatch]:
    inferred: dict[str, str] = {}
    for rows, malformed in parts:
        titles = name_columns(rows.column_names, stream.name)
        rows = rows.rename_columns(list(titles))
        yield SourceBatch(
            stream.name, agency, stream.modified_s, rows, titles, malformed=malformed, inferred=inferred
        )


def _read_parquet(stream: Stream) -> Iterator[pa.Table]:
    try:
        parquet = pq.ParquetFile(stream.open_seekable(), pre_buffer=False)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        unpacked = sum(max(group.total_byte_size, group.num_rows * group.num_columns) for group in groups)
        if unpacked > stream.max_bytes:
            raise limits.make_limit_error(
                stream.name, f"unpacks from {stream.packed_size:,} bytes to {unpacked:,}"
            )
        for rows in parquet.iter_batches(BATCH_ROWS, use_threads=False):
            rows.validate(full=True)
            yield flatten_structs(pa.table(rows))
    except (OSError, ValueError, pa.ArrowException) as error:
        raise DamagedFileError.from_detail(stream.name, str(error).strip()) from error
