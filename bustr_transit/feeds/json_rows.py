"""JSON Lines and JSON documents as flat rows. A nested key is named by its path, like `position.latitude`."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.json as pajson

from bustr_transit.feeds import limits
from bustr_transit.feeds.files import DamagedFileError
from bustr_transit.feeds.text import Block

# Lines that show the fast parser which keys to expect.
_SAMPLED_LINES = 500
# Keys under which a response lists its records. What stands beside the list is repeated on each.
_LISTS = ("entity", "entities", "vehicle", "vehicles", "features", "data", "records", "results", "items")


def read_json(blocks: Iterator[Block], source: str) -> Iterator[tuple[pa.Table, list[str]]]:
    """Yield each block's rows, with the lines that are not JSON. A single document is one block."""
    first = next(blocks, Block(b"", False))
    lines = first.lines.lstrip().split(b"\n", 3)[:3]
    texts = (block.lines for block in chain([first], blocks))
    if (
        not any(line.startswith(b"{") and line.rstrip().endswith(b"}") for line in lines)
        or lines[0][:1] == b"["
    ):
        yield _tabulate(_flatten_records(_load_document(texts, source), source), source), []
        return
    for text in texts:
        rows = _parse_uniform(text, source)
        yield (rows, []) if rows is not None else _parse_by_line(text, source)


def flatten_structs(rows: pa.Table) -> pa.Table:
    """Replace struct columns, at any depth, with a column for each field."""
    while any(pa.types.is_struct(kind) for kind in rows.schema.types):
        rows = rows.flatten()
    return rows


def _load(text: bytes, source: str, **options: Any) -> Any:
    try:
        return json.loads(text.decode(), **options)
    except RecursionError:
        raise _make_nesting_error(source) from None


def _make_nesting_error(source: str) -> Exception:
    return limits.make_limit_error(source, f"nested more than {limits.MAX_NESTING} levels deep")


def _load_document(texts: Iterator[bytes], source: str) -> Any:
    content = bytearray()
    for text in texts:
        content += text
        if len(content) > limits.MAX_DOCUMENT_BYTES:
            raise limits.make_limit_error(
                source, f"JSON of over {limits.MAX_DOCUMENT_BYTES // limits.MIB} MiB"
            )
    try:
        return _load(bytes(content), source, parse_int=str, parse_float=str)
    except ValueError as error:
        raise DamagedFileError.from_detail(source, f"not JSON: {error}") from error


def _parse_uniform(text: bytes, source: str) -> pa.Table | None:
    """Parse quickly with Arrow. Return None unless all lines have the keys and types of the first ones."""
    lines = [line for line in text.split(b"\n", _SAMPLED_LINES)[:_SAMPLED_LINES] if line.strip()]
    if len(lines) < _SAMPLED_LINES // 2:
        return None
    try:
        sample = [_load(line, source) for line in lines]
        if any(_find_list(record) for record in sample):
            return None
        keys = _list_keys([_flatten(record, "", source) for record in sample], source)
        limits.check_cells(source, text.count(b"\n"), len(keys))
        # Left to infer types, Arrow would parse times and forget whether they had an offset.
        options = pajson.ParseOptions(pa.schema(pa.infer_type(sample)), unexpected_field_behavior="error")
        whole = pajson.ReadOptions(use_threads=False, block_size=len(text) + 1)
        rows = flatten_structs(pajson.read_json(pa.BufferReader(text), whole, options))
    except (ValueError, TypeError, pa.ArrowException):
        return None
    return None if any(map(pa.types.is_nested, rows.schema.types)) else rows  # lists are handed on as text


def _parse_by_line(text: bytes, source: str) -> tuple[pa.Table, list[str]]:
    records, broken = [], []
    for line in filter(bytes.strip, text.split(b"\n")):
        try:
            value = _load(line, source, parse_int=str, parse_float=str)
        except ValueError:
            value = None
        if isinstance(value, dict):
            records += _flatten_records(value, source)
        else:
            broken.append(line.decode())
    return _tabulate(records, source), broken


def _find_list(record: Any) -> str | None:
    keys = record if isinstance(record, dict) else ()
    return next((key for key in keys if isinstance(record[key], list) and key.lower() in _LISTS), None)


def _flatten_records(value: Any, source: str) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return [row for item in value if isinstance(item, dict) for row in _flatten_records(item, source)]
    if key := _find_list(value):
        shared = _flatten({name: item for name, item in value.items() if name != key}, "", source)
        limits.check_cells(source, len(value[key]), len(shared))
        return [shared | _flatten(item, "", source) for item in value[key]]
    return [_flatten(value, "", source)]


def _flatten(value: Any, path: str, source: str, depth: int = 0) -> dict[str, Any]:
    if depth > limits.MAX_NESTING:
        raise _make_nesting_error(source)
    if not isinstance(value, dict):
        return {path: value}
    flat = {}
    for key, item in value.items():
        if isinstance(item, dict):
            flat.update(_flatten(item, f"{path}{key}.", source, depth + 1))
        else:
            flat[path + key] = item
    return flat


def _list_keys(records: list[dict[str, Any]], source: str) -> list[str]:
    keys = list(dict.fromkeys(chain.from_iterable(records)))
    limits.check_cells(source, len(records), len(keys))
    return keys


def _tabulate(records: list[dict[str, Any]], source: str) -> pa.Table:
    keys = _list_keys(records, source)
    columns = [pa.array([_to_text(record.get(key)) for record in records], pa.string()) for key in keys]
    return pa.table(columns, names=[_to_text(key) or "" for key in keys])


def _to_text(value: Any) -> str | None:
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
        return (value if value.isascii() else value.encode(errors="replace").decode()).strip() or None
    return None if value is None else json.dumps(value)
