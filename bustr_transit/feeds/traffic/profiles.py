"""The time of the week from which each row of a table of typical speeds holds."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.clock import DAY_S, WEEK_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import matches, read_clocks, read_floats, with_column
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import find_first_match, read_numbers, read_text

# Each way of numbering the days, with its lowest number and the one that it gives Monday.
_NUMBERINGS = {
    "weekday_monday_0": (0, 0),
    "weekday_monday_1": (1, 1),
    "weekday_sunday_0": (0, 1),
    "weekday_sunday_1": (1, 2),
}
_DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
ALIASES = {
    "time_of_week_s": (),
    "time_of_day": ("time_of_day", "start_time"),
    "weekday": ("weekday", "day_of_week", "dow", "day_type", "day"),
    **dict.fromkeys(_NUMBERINGS, ()),
    "weekday_monday_1": ("iso_weekday", "isodow"),
}


def read_times_of_week_s(batch: SourceBatch, columns: Mapping[str, str]) -> np.ndarray:
    """Read seconds after Monday 00:00, with a column for each day; NaN on days that a row is not about."""
    if column := columns.get("time_of_week_s"):
        times_s = read_numbers(batch, column).to_numpy(zero_copy_only=False)[:, None]
        return np.where((times_s >= 0) & (times_s < WEEK_S), np.floor(times_s), np.nan)
    clock = columns.get("time_of_day") or columns.get("event_time") or columns.get("hour")
    times_s = _read_times_of_day_s(batch, clock)[:, None] + DAY_S * np.arange(7)
    return np.where(_read_days(batch, columns), times_s % WEEK_S, np.nan)


def _read_times_of_day_s(batch: SourceBatch, column: str | None) -> np.ndarray:
    if column is None:
        return np.zeros(batch.rows.num_rows)
    # Any date will do to have the clocks read in every spelling.
    dated = pc.binary_join_element_wise("2001-01-01", read_clocks(batch, column), " ")
    instants = read_instants(with_column(batch, column, dated), column, "UTC")
    since = instants.to_numpy(zero_copy_only=False) - np.datetime64("2001-01-01")
    return np.floor(since / np.timedelta64(1, "s"))


def _read_days(batch: SourceBatch, columns: Mapping[str, str]) -> np.ndarray:
    for field, (lowest, monday) in _NUMBERINGS.items():
        if field in columns:
            numbers = read_floats(batch, columns[field])[:, None]
            return ((numbers - monday) % 7 == np.arange(7)) & (numbers >= lowest) & (numbers < lowest + 7)
    if "weekday" not in columns:
        return np.ones((batch.rows.num_rows, 7), bool)
    names, title = read_text(batch, columns["weekday"]), batch.titles[columns["weekday"]]
    if number := find_first_match(names, r"^\d([.,]0)?$"):
        raise batch.make_error(
            f"{title} numbers its days, and {number} is not the same day in every system",
            f'Say how in bustr.toml: traffic_columns.weekday_monday_0 = "{title}", or '
            + ", ".join(list(_NUMBERINGS)[1:]),
        )
    return np.column_stack([_names_day(names, day) for day in range(7)])


def _names_day(names: pa.Array, day: int) -> np.ndarray:
    kind = r"weekdays?|mon\pL*\W+fri\pL*" if day < 5 else r"weekends?|sat\pL*\W+sun\pL*"
    return matches(names, rf"(?i)^({_DAY_NAMES[day]}\pL*\.?|{kind})$")
