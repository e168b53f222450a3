"""What weather and road-speed tables share: columns that name their unit, and times spread over columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import Batch
from bustr_transit.feeds.times import read_dates
from bustr_transit.feeds.units import Quantity, find_unit
from bustr_transit.feeds.values import read_integers, read_numbers, read_text
from schemas.errors import ConfigError

_AVERAGE = re.compile(r"_(mean|avg|average|median|p50)$")
# Enough to tell dates from times of day.
_SAMPLED_ROWS = 1000
TIME_ALIASES = {
    "event_time": (
        *("utc_timestamp", "timestamp_utc", "time_utc", "datetime_utc", "timestamp", "datetime"),
        *("observed_at", "observation_time", "measurement_tstamp", "data_as_of", "last_updated", "time"),
    ),
    "date": (),
    "hour": ("hour_of_day",),
}


def check_mapping(mapping: Mapping[str, str], fields: Collection[str], setting: str) -> None:
    if unknown := sorted(set(mapping) - set(fields)):
        raise ConfigError(f"{setting}.{unknown[0]} is not a field", f"Use one of {', '.join(fields)}.")


def find_measure(batch: Batch, stems: Sequence[str], quantity: Quantity) -> str | None:
    """The column named by one of `stems` and perhaps a unit, such as `Wind speed (km/h)` or `tempF`."""
    for stem in stems:
        for column in batch.rows.column_names:
            before, found, rest = _AVERAGE.sub("", column).replace("_", "").partition(stem.replace("_", ""))
            if found and not before and (not rest or find_unit(rest, quantity)):
                return column
    return None


def stated_unit(batch: Batch, column: str, quantity: Quantity) -> str | None:
    """The unit in a column's header, wherever in it."""
    title = batch.titles.get(column, column)
    # `tempF` has no break before its unit, and `speed_mph_mean` has a word after.
    spellings = (title, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title), *re.findall(r"_(\w{3})(?=_)", column))
    return next(filter(None, (find_unit(spelling, quantity) for spelling in spellings)), None)


def read_floats(batch: Batch, column: str | None) -> np.ndarray:
    """Numbers that stay below a thousand, such as degrees; NaN where there is none."""
    return read_numbers(batch, column, below_thousand=True).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def with_column(batch: Batch, name: str, values: pa.Array) -> Batch:
    """A copy with a column added or replaced, so that text put together here is parsed like any other."""
    others = batch.rows.select([column for column in batch.rows.column_names if column != name])
    return replace(batch, rows=others.append_column(name, values))


def _holds_clocks_alone(batch: Batch, column: str) -> bool:
    text = read_text(batch, column).drop_null()[:_SAMPLED_ROWS]
    return len(text) > 0 and matches(text, r"(?i)^\d\d?:\d\d(:[\d.]+)?\s*([ap]\.?m\.?)?$").mean() > 0.5


def gather_time(batch: Batch, columns: Mapping[str, str]) -> tuple[Batch, str | None]:
    """A batch with date and clock in one column, and its name; None if the rows have no date.

    `columns` is what `TIME_ALIASES` found.
    """
    time, date, hour = (columns.get(field) for field in TIME_ALIASES)
    clock, dated = (time, date) if time and _holds_clocks_alone(batch, time) else (hour, time or date)
    parts = [batch.find(name) for name in ("year", "month", "day")]
    if dated and clock == hour and not _holds_dates_alone(batch, dated):
        return batch, dated
    if dated and not clock:
        if pc.count_distinct(read_text(batch, dated)).as_py() > 1:
            raise batch.error(f"{batch.titles[dated]} holds days with no hours", "Bring hourly readings.")
        return batch, dated  # one snapshot, taken at midnight
    if dated:
        days = read_dates(batch, dated).cast(pa.string())
    elif clock and all(parts):
        days = pc.binary_join_element_wise(
            *(read_integers(batch, part).cast(pa.string()) for part in parts), "-"
        )
    else:
        return batch, None
    assert clock is not None
    return with_column(batch, clock, pc.binary_join_element_wise(days, read_clocks(batch, clock), " ")), clock


def read_clocks(batch: Batch, column: str | None) -> pa.Array:
    """Times of day as text. A bare number is an hour."""
    return pc.replace_substring_regex(read_text(batch, column), r"^(\d\d?)([.,]0+)?$", r"\1:00")


def _holds_dates_alone(batch: Batch, column: str) -> bool:
    """Spreadsheets and data frames add midnight to a date."""
    text = read_text(batch, column).drop_null().unique()[:_SAMPLED_ROWS]
    is_day = matches(text, r"^(\w+[-/. ]+\w+[-/., ]+\d{2,4}|\d{8}|\d{5})([T ]0?0:00(:00)?)?$")
    return bool(is_day.any() and (is_day | ~matches(text, r"\d:\d|\d{9}")).all())


def zone_of(column: str, otherwise: str) -> str:
    """A header such as `time_utc` settles the zone of its times."""
    return "UTC" if re.search(r"(^|_)(utc|gmt)|utc$", column) else otherwise
