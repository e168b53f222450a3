"""GTFS's field types, from columns of text. Numbers come as floats, with NaN where blank or unreadable."""

from collections.abc import Callable
from datetime import date, datetime
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import group_bounds, index_in, to_floats, to_lists

Text: TypeAlias = pa.Array | pa.ChunkedArray

# Seconds may be missing, and hours pass 24 on a trip that runs beyond midnight.
_TIME = r"^(?P<hours>\d{1,3}):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d)(?:\.\d*)?)?$"
_EPOCH = date(1970, 1, 1)


def _parse_distinct(text: Text, parse: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
    """Parse each distinct value once, since a timetable repeats a few thousand of them."""
    distinct = pc.unique(text)
    return parse(distinct)[index_in(text, distinct)]


def is_blank(text: Text) -> np.ndarray:
    """Tell which values are blank."""
    return np.asarray(text.is_null())


def parse_seconds(text: Text) -> np.ndarray:
    """Parse times such as 25:10:00 as seconds of the service day."""

    def parse(times: pa.Array) -> np.ndarray:
        parts = pc.extract_regex(times, _TIME).flatten()
        hours, minutes, seconds = (to_floats(pc.utf8_lpad(part, 1, "0")) for part in parts)
        return 3600 * hours + 60 * minutes + seconds

    return _parse_distinct(text, parse)


def parse_days(text: Text) -> np.ndarray:
    """Parse dates such as 20240304 as days since 1970."""

    def parse_day(value: str | None) -> float:
        digits = (value or "").replace("-", "")
        try:
            return (datetime.strptime(digits, "%Y%m%d").date() - _EPOCH).days if len(digits) == 8 else np.nan
        except ValueError:
            return np.nan

    return _parse_distinct(
        text, lambda dates: np.array([parse_day(value) for value in dates.to_pylist()], float)
    )


def parse_counts(text: Text) -> np.ndarray:
    """Parse whole numbers from 0 that fit 32 bits. `3.0`, as data frames save it, is 3."""

    def parse(values: pa.Array) -> np.ndarray:
        digits = pc.extract_regex(values, r"^(?P<digits>\d{1,10})(?:\.0*)?$").flatten()[0]
        counts = to_floats(digits)
        return np.where(counts < 2**31, counts, np.nan)

    return _parse_distinct(text, parse)


def is_repeat(*keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Tell for each row whether an earlier one has the same keys. Only the rows marked in `among` count."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort([key[rows] for key in reversed(keys)])]
    repeats = np.zeros(len(among), bool)
    repeats[rows[1:]] = np.all([key[rows[1:]] == key[rows[:-1]] for key in keys], axis=0)
    return repeats


def split_into_lists(groups: np.ndarray, count: int, values: np.ndarray | pa.Array) -> pa.ListArray:
    """Split values, sorted by their group, into a list for each of `count` groups.

    Groups [0, 0, 2] with values [a, b, c] and a count of 3 give [[a, b], [], [c]].
    """
    return to_lists(group_bounds(groups, count), values)


def split_distances(groups: np.ndarray, count: int, distances: np.ndarray) -> pa.ListArray:
    """Split `shape_dist_traveled` into lists. A blank is null, and so is a list of nothing but blanks."""
    is_stated = np.isfinite(distances)
    lists = split_into_lists(groups, count, pa.array(distances, mask=~is_stated))
    return lists.take(pa.array(np.arange(count), mask=np.bincount(groups[is_stated], minlength=count) == 0))
