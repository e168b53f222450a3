"""Times of day that have no date of their own: 08:15:30, 29730, 081530, 0.344 and 1900-01-01 08:15:30."""

import logging
import re
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.clock import DAY_S, HOUR_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.values import find_first_match, read_numbers, read_text

log = logging.getLogger(__name__)

# A service day runs past 24:00.
_LATEST_S = 2 * DAY_S
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.? ?m\b\.?)?"
)
_CLOCK_IN_TEXT = rf"(?i)^(?P<before>|.*?[^\d:]){_CLOCK}(?P<after>|[^\d:].*)$"
# What spreadsheets, databases and data frames put before a time that has no date. A time past midnight is on
# the day after.
_DUMMY_DATES = (
    *(date(1, 1, 1), date(1899, 12, 30), date(1899, 12, 31), date(1900, 1, 1), date(1904, 1, 1)),
    *(date(1970, 1, 1), date(2000, 1, 1)),
)
_MAY_BE_DUMMY = r"^(\d\d?[-/.]\d\d?[-/.])?(0001|1899|1900|1904|1970|2000)\D"
_UNIT_IN_HEADER = {"seconds": r"sec(ond)?s?(_|$)|_s$", "minutes": r"min(ute)?s?(_|$)", "digits": "hhmm"}
# Four in ten counts of seconds end in 60 to 99. So many values without one are digits of a clock.
_MIN_DIGIT_CLOCKS = 15
_SAMPLED_ROWS = 200


def read_clock_s(batch: SourceBatch, column: str | None) -> np.ndarray | None:
    """Read a column of times of day as seconds after midnight, NaN where unreadable.

    Return None if most of the column is anything else, such as full times.
    """
    if column is None:
        return None
    some = batch.sample(_SAMPLED_ROWS).rows[column].drop_null()
    some = some if len(some) else batch.rows[column].drop_null()[:_SAMPLED_ROWS]
    if not len(some) or pa.types.is_nested(some.type) or pa.types.is_binary(some.type):
        return None
    if pa.types.is_duration(some.type):
        return to_floats(batch.rows[column].cast(pa.duration("us"), safe=False).cast(pa.int64())) / 1e6

    def is_mostly(pattern: str) -> bool:
        return bool(pc.mean(pc.match_substring_regex(some.cast(pa.string()), pattern)).as_py() > 0.5)

    if is_mostly(r"^-?(\d{1,6}|\d{1,3}[ '\x{202f}]\d{3})([.,]\d+)?$"):
        return _read_counts(batch, column)
    if is_mostly(rf"(?i)^{_CLOCK}$|{_MAY_BE_DUMMY}"):
        return _read_clock_text(batch, column)
    return None


def split_clocks(text: pa.Array) -> dict[str, pa.Array]:
    """Split text into `before`, `hour`, `minute`, `second`, `half` and `after`; null if it has no clock."""
    parts = pc.extract_regex(text, _CLOCK_IN_TEXT).flatten()
    return dict(zip(re.findall(r"<(\w+)>", _CLOCK_IN_TEXT), parts, strict=True))


def compute_seconds_of_day(parts: dict[str, pa.Array]) -> np.ndarray:
    """Turn what `split_clocks` gives into seconds after midnight."""
    hour, minute, second = (
        to_floats(pc.utf8_lpad(pc.replace_substring(parts[name], ",", "."), 1, "0"))
        for name in ("hour", "minute", "second")
    )
    half = pc.utf8_lower(parts["half"]).fill_null("").to_numpy(zero_copy_only=False)
    hour = np.where((half == "") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    return _keep_within_day(hour * HOUR_S + minute * 60 + second)


def _keep_within_day(seconds: np.ndarray) -> np.ndarray:
    return np.where((seconds >= 0) & (seconds < _LATEST_S), seconds, np.nan)


def _read_clock_text(batch: SourceBatch, column: str) -> np.ndarray:
    """Read clocks, alone or on a dummy date. A `Z` after one is the exporter's, as the date is."""
    coded = read_text(batch, column).dictionary_encode()
    parts = split_clocks(coded.dictionary)
    dates = parts["before"].dictionary_encode()
    days = _count_days_after_dummy(batch, dates.dictionary.to_pylist())
    seconds = compute_seconds_of_day(parts) + DAY_S * to_floats(days.take(dates.indices))
    is_plain = pc.match_substring_regex(parts["after"], r"^\s*(Z|[-+]00:?(00)?)?$").fill_null(False)
    return to_floats(pa.array(np.where(is_plain, _keep_within_day(seconds), np.nan)).take(coded.indices))


def _count_days_after_dummy(batch: SourceBatch, spellings: list[str]) -> pa.Array:
    """Count each date's days after the file's dummy date: 0 if there is no date, and null for a real one."""
    meanings = {
        tuple(sorted((day.year, day.month, day.day))): day.toordinal()
        for dummy in _DUMMY_DATES
        for day in (dummy, date.fromordinal(dummy.toordinal() + 1))
    }
    days = [meanings.get(tuple(sorted(map(int, re.findall(r"[0-9]{1,9}", text))))) for text in spellings]
    seen = {*filter(None, days), int(batch.inferred.get("dummy date", 0))}
    dummies = [dummy.toordinal() for dummy in _DUMMY_DATES]
    first = min(seen.intersection(dummies) or {day - 1 for day in seen if day} or {0})
    batch.inferred["dummy date"] = str(first)
    counts = [(day and day - first) if text else 0 for day, text in zip(days, spellings, strict=True)]
    return pa.array(counts, pa.float64())


def _read_counts(batch: SourceBatch, column: str) -> np.ndarray:
    """Read numbers as seconds, minutes or days after midnight, or as a clock's digits."""
    numbers = to_floats(read_numbers(batch, column))
    key = f"unit of {column}"
    stated = next((unit for unit, words in _UNIT_IN_HEADER.items() if re.search(words, column)), None)
    unit = batch.inferred[key] = stated or batch.inferred.get(key) or _infer_unit(batch, column, numbers)
    if unit != "digits":
        return _keep_within_day(np.round(numbers * {"seconds": 1, "minutes": 60, "days": DAY_S}[unit], 2))
    has_seconds = "hhmmss" in column or find_first_match(read_text(batch, column), r"^\d{5}")
    hours, rest = np.divmod(numbers if has_seconds else numbers * 100, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    is_clock = (minutes < 60) & (seconds < 60)
    return _keep_within_day(np.where(is_clock, hours * HOUR_S + minutes * 60 + seconds, np.nan))


def _infer_unit(batch: SourceBatch, column: str, numbers: np.ndarray) -> str:
    distinct = np.unique(numbers[numbers > 0])
    if not distinct.size:
        return "seconds"
    largest = np.percentile(distinct, 99, method="lower")
    if largest < _LATEST_S / DAY_S:
        return "days"
    may_be_digits = np.mean((distinct % 100 < 60) & (distinct % 10_000 < 6000)) > 0.99
    is_padded = find_first_match(read_text(batch, column), r"^0\d{3}")
    if may_be_digits and (len(distinct) >= _MIN_DIGIT_CLOCKS or is_padded or largest >= _LATEST_S):
        return "digits"
    title = batch.titles.get(column, column)
    remedy = "Say which by the end of its header: _seconds, _minutes, _hhmm or _hhmmss."
    if largest < _LATEST_S / 60:
        raise batch.make_error(f"{largest:g} in {title} may be seconds, minutes or a clock's digits", remedy)
    if may_be_digits:
        log.warning(
            "%s: %g in %s is read as seconds after midnight. %s", batch.source, largest, title, remedy
        )
    return "seconds"
