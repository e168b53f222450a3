"""GTFS's field types, from columns of text. Numbers come as floats, with NaN where blank or unreadable."""

from collections.abc import Callable
from datetime import date, datetime
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Text: TypeAlias = pa.Array | pa.ChunkedArray

# Seconds may be missing, and hours pass 24 on a trip that runs beyond midnight.
_TIME = r"^(?P<hours>\d{1,3}):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d)(?:\.\d*)?)?$"
_EPOCH = date(1970, 1, 1)


def _by_distinct(text: Text, parse: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
    """A timetable repeats a few thousand values, so each is parsed once."""
    distinct = pc.unique(text)
    return parse(distinct)[positions_in(text, distinct)]


def positions_in(ids: Text, known: Text) -> np.ndarray:
    """The first row of `known` that has each id, or -1."""
    return pc.index_in(ids, known).fill_null(-1).to_numpy().astype(np.int64)


def is_blank(text: Text) -> np.ndarray:
    return np.asarray(text.is_null())


def seconds_of(text: Text) -> np.ndarray:
    def parse(times: pa.Array) -> np.ndarray:
        parts = pc.extract_regex(times, _TIME).flatten()
        hours, minutes, seconds = (
            np.asarray(pc.utf8_lpad(part, 1, "0").cast(pa.float64())) for part in parts
        )
        return 3600 * hours + 60 * minutes + seconds

    return _by_distinct(text, parse)


def days_of(text: Text) -> np.ndarray:
    """Days since 1970."""

    def day_of(value: str | None) -> float:
        digits = (value or "").replace("-", "")
        try:
            return (datetime.strptime(digits, "%Y%m%d").date() - _EPOCH).days if len(digits) == 8 else np.nan
        except ValueError:
            return np.nan

    return _by_distinct(text, lambda dates: np.array([day_of(value) for value in dates.to_pylist()], float))


def counts_of(text: Text) -> np.ndarray:
    """Whole numbers from 0 that fit 32 bits. `3.0`, as data frames save it, is 3."""

    def parse(values: pa.Array) -> np.ndarray:
        digits = pc.extract_regex(values, r"^(?P<digits>\d{1,10})(?:\.0*)?$").flatten()[0]
        counts = np.asarray(digits.cast(pa.float64()))
        return np.where(counts < 2**31, counts, np.nan)

    return _by_distinct(text, parse)


def is_repeat(*keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Whether an earlier row has the same keys. Only the rows marked in `among` count."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort([key[rows] for key in reversed(keys)])]
    repeats = np.zeros(len(among), bool)
    repeats[rows[1:]] = np.all([key[rows[1:]] == key[rows[:-1]] for key in keys], axis=0)
    return repeats


def lists_of(owners: np.ndarray, count: int, values: np.ndarray | pa.Array) -> pa.ListArray:
    """A list for each of `count` owners, from values that are sorted by their owner's number."""
    return pa.ListArray.from_arrays(np.searchsorted(owners, np.arange(count + 1)), values)
