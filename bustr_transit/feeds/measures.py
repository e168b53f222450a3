"""What weather and road-speed tables share: columns that name their unit, and times spread over columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.times import read_dates
from bustr_transit.feeds.units import Quantity, find_unit
from bustr_transit.feeds.values import read_integers, read_numbers, read_text
from bustr_transit.feeds.vocabulary import split_words, translate
from schemas.errors import ConfigError

_AVERAGE = re.compile(r"_(mean|avg|average|median|p50)$")
# Enough to tell dates from times of day.
_SAMPLED_ROWS = 1000
TIME_ALIASES = {
    "event_time": (
        *("utc_timestamp", "timestamp_utc", "time_utc", "datetime_utc", "timestamp", "datetime"),
        *("observed_at", "observation_time", "measurement_tstamp", "data_as_of", "last_updated", "time"),
        "feed_timestamp",  # of the JSON that holds the rows
    ),
    "date": (),
    "hour": ("hour_of_day",),
}


def check_mapping(mapping: Mapping[str, str], fields: Collection[str], setting: str) -> None:
    """Raise an error if a column mapping in the config names a field that does not exist."""
    if unknown := sorted(set(mapping) - set(fields)):
        raise ConfigError(f"{setting}.{unknown[0]} is not a field", f"Use one of {', '.join(fields)}.")


def find_measure(batch: SourceBatch, stems: Sequence[str], quantity: Quantity) -> str | None:
    """Find the column named by one of `stems` and perhaps a unit, such as `Wind speed (km/h)` or `tempF`."""
    for stem in stems:
        for column in batch.rows.column_names:
            before, found, rest = _AVERAGE.sub("", column).replace("_", "").partition(stem.replace("_", ""))
            if found and not before and (not rest or find_unit(rest, quantity)):
                return column
    for column, title in batch.titles.items():  # in other languages, whose words come in any order
        words = [word for word in translate(title) if word not in ("mean", "media", "moyenne")]
        for wanted in (stem.split("_") for stem in stems if not set(words) <= set(split_words(title))):
            rest = "".join(words[len(wanted) :])
            if sorted(words[: len(wanted)]) == sorted(wanted) and (not rest or find_unit(rest, quantity)):
                return column
    return None


def find_stated_unit(batch: SourceBatch, column: str, quantity: Quantity) -> str | None:
    """Find the unit that a column's header states, wherever in the header it stands."""
    title = batch.titles.get(column, column)
    # `tempF` has no break before its unit, and `speed_mph_mean` has a word after.
    spellings = (title, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title), *re.findall(r"_(\w{3})(?=_)", column))
    return next(filter(None, (find_unit(spelling, quantity) for spelling in spellings)), None)


def read_floats(batch: SourceBatch, column: str | None) -> np.ndarray:
    """Read numbers that stay below a thousand, such as degrees; NaN where there is none."""
    return read_numbers(batch, column, below_thousand=True).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Tell which values match a regular expression. A null does not."""
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def with_column(batch: SourceBatch, name: str, values: pa.Array) -> SourceBatch:
    """Copy a batch with a column added or replaced, so that derived text is parsed like any other."""
    others = batch.rows.select([column for column in batch.rows.column_names if column != name])
    return replace(batch, rows=others.append_column(name, values))


def _holds_clocks_alone(batch: SourceBatch, column: str) -> bool:
    text = read_text(batch, column).drop_null()[:_SAMPLED_ROWS]
    return len(text) > 0 and matches(text, r"(?i)^\d\d?:\d\d(:[\d.]+)?\s*([ap]\.?m\.?)?$").mean() > 0.5


def gather_time(batch: SourceBatch, columns: Mapping[str, str]) -> tuple[SourceBatch, str | None]:
    """Join date and time of day into one column. Return the new batch and that column, or None if undated.

    `columns` is what `TIME_ALIASES` found.
    """
    time, date, hour = (columns.get(field) for field in TIME_ALIASES)
    if time and date and not hour and matches(read_text(batch.sample(_SAMPLED_ROWS), time), r"^\d\d?$").all():
        time, hour = None, time  # many languages have one word for both
    clock, dated = (time, date) if time and _holds_clocks_alone(batch, time) else (hour, time or date)
    parts = [batch.find(name) for name in ("year", "month", "day")]
    if dated and clock == hour and not _holds_dates_alone(batch, dated):
        return batch, dated
    if dated and not clock:
        if pc.count_distinct(read_text(batch, dated)).as_py() > 1:
            raise batch.make_error(
                f"{batch.titles[dated]} holds days with no hours", "Bring hourly readings."
            )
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


def read_clocks(batch: SourceBatch, column: str | None) -> pa.Array:
    """Read times of day as text, taking a bare number as an hour."""
    return pc.replace_substring_regex(read_text(batch, column), r"^(\d\d?)([.,]0+)?$", r"\1:00")


def _holds_dates_alone(batch: SourceBatch, column: str) -> bool:
    """Tell whether a column has only dates, allowing the midnight that spreadsheets add to them."""
    text = read_text(batch, column).drop_null().unique()[:_SAMPLED_ROWS]
    is_day = matches(text, r"^(\w+[-/. ]+\w+[-/., ]+\d{2,4}|\d{8}|\d{5})([T ]0?0:00(:00)?)?$")
    return bool(is_day.any() and (is_day | ~matches(text, r"\d:\d|\d{9}")).all())


def choose_zone(column: str, otherwise: str) -> str:
    """Return UTC if the header says so, as `time_utc` does, and else the zone given."""
    return "UTC" if re.search(r"(^|_)(utc|gmt)|utc$", column) else otherwise
