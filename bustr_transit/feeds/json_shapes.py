"""Where the rows of a JSON document are, whatever lies around them.

A row is a flat dict, in which a nested key is named by its path, like `position.latitude`. Rows inherit the
fields of the records that hold them.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

from bustr_transit.feeds import limits
from bustr_transit.feeds.kinds import classify_value
from bustr_transit.feeds.vocabulary import translate

Record = dict[str, Any]
# The keys from a record to a list within it. `*` stands for a key that is itself data, such as a bus's id.
_Path = tuple[str, ...]

_SAMPLED_RECORDS = 40
# Records of one kind leave out different fields.
_ALIKE_SHARE = 0.7
# These keys hold rows even when the list is empty, or its fields say nothing.
_ROW_KEYS = re.compile(r"entity|entities|vehicles?|buses|features|data|records|results|items", re.IGNORECASE)
_NOT_ROWS = re.compile(r"errors?|faults?|coordinates", re.IGNORECASE)
_PARTS = re.compile(r"start|end|from|^to|origin|dest|prev|next|last|stop|position|location", re.IGNORECASE)
_TIME_OF_ANSWER = re.compile(r"timestamp|time|datetime|ts|last_?updated|updated_?at", re.IGNORECASE)
_TIME_WORDS = {"time", "timestamp", "tmstmp"}
_PLACE_WORDS = {"lat", "latitude", "coordinates"}
_MEASURE_WORDS = {"speed", "temp", "temperature", "precipitation"}
_DEGREES = re.compile(r"-?\d{1,3}[.,]\d{4,}")
# Time, place and vehicle. A narrower list of lists is more likely the points of a line.
_MIN_UNNAMED_COLUMNS = 4


class _Child(NamedTuple):
    """A list of records within a record."""

    path: _Path
    records: list[Record]
    keys: _Path  # the path as it was written
    used: tuple[str, ...] = ()  # the keys beside the list that name its columns


@dataclass(frozen=True)
class _Level:
    """What a sample of the records at one depth holds, and which of their lists hold the rows."""

    fields: frozenset[str]
    has_time: bool
    has_place: bool
    has_measure: bool
    has_vehicle: bool
    paths: frozenset[_Path] = frozenset()
    below: "_Level | None" = None

    @property
    def rows(self) -> "_Level":
        """The deepest level, whose records are the rows."""
        return self.below.rows if self.below else self


def find_rows(values: list[Any], source: str) -> list[Record]:
    """Turn JSON values, such as the lines of a file or the items of an array, into flat rows."""
    records = _name_cells(values, None) if _is_grid(values) else list(_list_records(values))
    rows: list[Record] = []
    _unfold(records, _survey(records, source, 0, False), {}, "", rows, source)
    return rows


def holds_rows_within(records: list[Any], source: str) -> bool:
    """Tell whether records are only wrappers around their rows."""
    return _survey(list(_list_records(records)), source, 0, False).below is not None


def flatten(record: Record, source: str, path: str = "", depth: int = 0) -> Record:
    """Name each value within a record by its path. Lists are left as they are."""
    limits.check_nesting(source, depth)
    flat = {}
    for key, item in record.items():
        if isinstance(item, dict):
            flat.update(flatten(item, source, f"{path}{key}.", depth + 1))
        else:
            flat[path + key] = item
    return flat


def _list_records(values: list[Any]) -> Iterator[Record]:
    for value in values:
        items = value if isinstance(value, list) else (value,)
        yield from (item for item in items if isinstance(item, dict))


def _survey(records: list[Record], source: str, depth: int, is_timed: bool) -> _Level:
    """Describe records, and choose the list within them that holds the rows, if they are not the rows."""
    limits.check_nesting(source, depth)
    sample = records[:: len(records) // _SAMPLED_RECORDS + 1]
    lists: dict[_Path, list[Record]] = defaultdict(list)
    fields: Record = {}
    for record in sample:
        children = list(_list_children(record, source))
        for child in children:
            lists[child.path] += child.records
        own = flatten(_remove(record, children), source)
        fields |= {name: value for name, value in own.items() if value is not None}
    level = _describe(fields)
    if not level.has_place and not all(lists.values()):  # at night, few answers have a bus
        for child in (child for record in records for child in _list_children(record, source)):
            if child.path in lists and not lists[child.path]:
                lists[child.path] += child.records
    is_timed = is_timed or level.has_time
    below = {path: _survey(items, source, depth + 1, is_timed) for path, items in lists.items()}
    candidates = [path for path in below if _leads_to_rows(level, path, below[path], depth, is_timed)]
    if not candidates:
        return level
    best = max(candidates, key=lambda path: (*_rank(path, below[path].rows), len(lists[path])))
    alike = frozenset(path for path in candidates if _are_alike(below[path], below[best]))
    return replace(level, paths=alike, below=below[best])


def _are_alike(one: _Level, other: _Level) -> bool:
    """Tell whether two lists hold one kind of record, as `buses` and `trams` may."""
    has_same_parts = (one.has_time, one.has_place) == (other.has_time, other.has_place)
    return has_same_parts and len(one.fields & other.fields) >= _ALIKE_SHARE * len(one.fields | other.fields)


def _describe(fields: Record) -> _Level:
    words = {word for name in fields for word in translate(name)}
    texts = [str(value) for value in fields.values() if isinstance(value, str | int | float)]
    return _Level(
        frozenset(fields),
        has_time=bool(words & _TIME_WORDS) or any(classify_value(text) == "instant" for text in texts),
        has_place=bool(words & _PLACE_WORDS) or sum(bool(_DEGREES.fullmatch(text)) for text in texts) > 1,
        has_measure=bool(words & _MEASURE_WORDS),
        has_vehicle=bool(words & {"vehicle", "bus", "vid"}),
    )


def _leads_to_rows(level: _Level, path: _Path, below: _Level, depth: int, is_timed: bool) -> bool:
    """Tell whether a list holds rows, rather than details of a row such as a bus's next stops."""
    rows, is_named = below.rows, bool(_ROW_KEYS.fullmatch(path[-1]))
    if level.has_measure or (level.has_place and is_timed):
        has_series = rows.has_time and rows.has_measure and not level.has_time
        return has_series or (is_named and (rows.has_time or rows.has_place) and not level.has_vehicle)
    if is_named or rows.has_time or rows.has_measure or (rows.has_place and is_timed):
        return True
    return not depth and not level.has_vehicle and len(rows.fields) > max(2, len(level.fields))


def _rank(path: _Path, rows: _Level) -> tuple[bool, ...]:
    is_named = bool(_ROW_KEYS.fullmatch(path[-1]))
    is_observed = rows.has_time and (rows.has_place or rows.has_measure)
    return (rows.has_vehicle and rows.has_place, is_observed, is_named, rows.has_time, rows.has_place)


def _list_children(record: Record, source: str, above: _Path = ()) -> Iterator[_Child]:
    """Yield each list of records within a record, in whichever way it is written."""
    limits.check_nesting(source, len(above))
    if not above and (rows := _transpose(record)):
        yield _Child(("data",), rows, (), tuple(record))
        return
    are_data = bool(above) and _is_keyed_by_bus(record)
    for key, value in record.items():
        if not isinstance(value, list | dict) or _NOT_ROWS.fullmatch(key):
            continue
        keys, is_data = (*above, key), are_data or _is_data(key)
        path = (*above, "*" if is_data else key)
        if isinstance(value, dict) and is_data:
            yield _Child(path, [{"id": key} | value], keys)
        elif isinstance(value, dict):
            yield from _list_children(value, source, keys)
        elif not value or isinstance(value[0], dict):
            items = list(_list_records(value))
            yield _Child(path, [{"key": key} | item for item in items] if is_data else items, keys)
        elif _is_grid(value):
            beside, names = _find_names(record, len(value[0]), source)
            if names or len(value[0]) >= _MIN_UNNAMED_COLUMNS:
                yield _Child(path, _name_cells(value, names), keys, beside)


def _is_data(key: str) -> bool:
    """Tell a key such as `0412` or `bus-101` from a field's name such as `wind_10m`."""
    return bool(re.fullmatch(r"\d+[A-Z]?|.*\d{3}.*|[A-Z]+-?\d+|\d{4}-.*", key))


def _is_keyed_by_bus(record: Record) -> bool:
    """Tell whether a record is a list in all but form: its values are all positions, under any names."""
    return len(record) > 1 and all(
        isinstance(value, dict)
        and {"lat", "latitude"} & set(map(str.lower, value))
        and not _PARTS.search(key)
        for key, value in record.items()
    )


def _is_grid(values: list[Any]) -> bool:
    first = values[0] if values else None
    return isinstance(first, list) and bool(first) and not isinstance(first[0], list | dict)


def _find_names(record: Record, width: int, source: str) -> tuple[tuple[str, ...], list[str] | None]:
    """Find a list that names `width` columns. Return the key that it lies under, and the names."""
    for path, value in flatten(record, source).items():
        if isinstance(value, list) and len(value) == width:
            names = [item.get("name", item.get("id")) if isinstance(item, dict) else item for item in value]
            if is_header(names):
                return (path.partition(".")[0],), list(map(str, names))
    return (), None


def is_header(value: Any) -> bool:
    """Tell whether a value is a list of columns' names."""
    cells = value if isinstance(value, list) else []
    are_words = all(isinstance(cell, str) and classify_value(cell) == "text" for cell in cells)
    return are_words and len(set(cells)) == len(cells) > 0


def _name_cells(grid: list[Any], names: list[str] | None) -> list[Record]:
    """Turn lists of cells into records. With no names, the first list may have them."""
    if names is None and is_header(grid[0]):
        names, grid = grid[0], grid[1:]
    names = names or [f"column_{at}" for at in range(1, len(grid[0]) + 1)]
    # Cells that do not fit cannot be named, so they make a row that is rejected.
    return [
        dict(zip(names, cells, strict=True))
        if isinstance(cells, list) and len(cells) == len(names)
        else {"cells": cells}
        for cells in grid
    ]


def _transpose(record: Record) -> list[Record]:
    """Turn a list for each column, as data frames write them, into records. Anything else gives none."""
    if len(record) < _MIN_UNNAMED_COLUMNS - 1:
        return []
    columns = []
    for value in record.values():
        cells = list(value.values()) if isinstance(value, dict) and "0" in value else value
        if not isinstance(cells, list) or not cells or isinstance(cells[0], list | dict):
            return []
        columns.append(cells)
    if len(set(map(len, columns))) > 1:
        return []
    return [dict(zip(record, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _remove(record: Record, children: list[_Child]) -> Record:
    """Copy a record without these lists. What stood beside one comes up to the top, out of its wrappers."""
    gone = {key for child in children if len(child.keys) <= 1 for key in (*child.keys, *child.used)}
    within: dict[str, list[_Child]] = defaultdict(list)
    for child in children:
        if len(child.keys) > 1:
            within[child.keys[0]].append(child._replace(keys=child.keys[1:]))
    kept = {key: value for key, value in record.items() if key not in gone and key not in within}
    for key, inner in within.items():
        kept |= _remove(record[key], inner)
    return kept


def _unfold(
    records: list[Record], level: _Level, inherited: Record, holder: str, rows: list[Record], source: str
) -> None:
    """Add the rows within `records` to `rows`. `holder` is the key that the records lay under."""
    limits.check_cells(source, len(rows) + len(records), len(inherited))
    if level.below is None:
        rows += (inherited | flatten(record, source) for record in records)
        return
    for record in records:
        children = list(_list_children(record, source))
        chosen = [child for child in children if child.path in level.paths]
        items = list(chain.from_iterable(child.records for child in chosen))
        has_failed = not items and any(value and _NOT_ROWS.fullmatch(key) for key, value in record.items())
        if not holder and (has_failed or not chosen):
            rows.append(flatten(record, source))  # such as an error among snapshots
            continue
        own = flatten(_remove(record, children), source).items()
        shared = inherited | {
            _name_inherited(name, holder, level.below): value
            for name, value in own
            if not isinstance(value, list)
        }
        _unfold(items, level.below, shared, chosen[0].path[-1] if chosen else "", rows, source)


def _name_inherited(name: str, holder: str, below: _Level) -> str:
    """Name a parent's field so that it is not taken for the row's own: `id` under `routes` is `route.id`."""
    if _TIME_OF_ANSWER.fullmatch(name) and below.rows.has_time:
        return "feed.timestamp"
    is_taken = name == "id" or name in below.rows.fields
    return f"{holder.removesuffix('s')}.{name}" if holder and is_taken else name
