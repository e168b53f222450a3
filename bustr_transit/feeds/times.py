"""Instants in any spelling: epoch numbers, ISO 8601, local dates and clocks, and spreadsheet serials."""

import re
from datetime import date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.clock import DAY_S, HOUR_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.clocks import compute_seconds_of_day, read_clock_s, split_clocks
from bustr_transit.feeds.dates import FIRST_YEAR, LAST_YEAR, SPREADSHEET_EPOCH, parse_dates
from bustr_transit.feeds.values import find_first_match, read_numbers, read_raw, read_text, refuse_rounded
from schemas.table import INSTANT

_EPOCH = date(1970, 1, 1)
_FIRST_S = (date(FIRST_YEAR, 1, 1) - _EPOCH).days * DAY_S
_LAST_S = (date(LAST_YEAR, 12, 31) - _EPOCH).days * DAY_S
# Clocks written without colons, and how to put them in.
_RESPELLINGS = {
    r"^((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\d\d)(\D.*)?$": r"\1 \2:\3:\4\5",
    r"^((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\D.*)?$": r"\1 \2:\3\4",
    r"^([^:]{6,}[T_ ]\d\d?)[.-](\d\d)[.-](\d\d)(\D.*)?$": r"\1:\2:\3\4",
    r"^([^:]{6,}[T_ ]\d\d?)[.h](\d\d)$": r"\1:\2",
}
_DOTNET_TIME = r"^/Date\((\d+)([-+]\d{4})?\)/$"  # epoch milliseconds, whatever offset follows
_SAS_DATE = r"^(\d\d?[a-zA-Z]{3}\d{2,4}):"  # as in 05MAR2024:08:15:30
# Among times of day, a value with a real date or a zone of its own.
_FULL_TIME = r"20[1-9]\d.*\d:\d\d|^\d\d?:\d\d[\d:.]* ?([-+]\d|[A-Z]{2,3}T|UTC|Z)"
_OFFSET = re.compile(r"\s*(?:UTC|GMT)?\s*([-+])([01]?\d)(?::?([0-5]\d))?(?!\d)", re.ASCII)
# Abbreviations mean different things in different countries, so others count only in their own zone.
_FIXED_ZONES = {"Z": 0.0, "UTC": 0.0, "GMT": 0.0}


class _ParsedTimes(NamedTuple):
    micros: np.ndarray  # after 1970, as floats, which hold them exactly; NaN where unreadable
    is_local: np.ndarray  # as opposed to UTC


def read_instants(
    batch: SourceBatch,
    column: str | None,
    timezone: str,
    date_column: str | None = None,
    series: pa.Array | None = None,
) -> pa.Array:
    """Read UTC instants. A time with no offset is in `timezone`; one with no date is on `date_column`'s.

    When clocks go back an hour comes twice. The order of the rows of each `series`, such as a vehicle or a
    station, tells which is meant; where it does not, the time is null, as is one that the clocks skipped.
    """
    if re.search(r"(^|_)gmt$|(^|_)utc_|utc$", column or ""):
        timezone = "UTC"
    micros, is_local = _parse_times(batch, column, timezone, date_column)
    micros = np.where((micros >= _FIRST_S * 1e6) & (micros <= _LAST_S * 1e6), micros, np.nan)
    if is_local.any():
        micros = np.where(is_local, _localise(np.where(is_local, micros, np.nan), timezone, series), micros)
    return _micros_to_timestamps(micros).cast(INSTANT)


def read_dates(batch: SourceBatch, column: str | None) -> pa.Array:
    """Read calendar dates, ignoring a time of day beside one."""
    coded = read_text(batch, column).dictionary_encode()
    clock = r"(?:[T ]+|([a-zA-Z]\d{2,4}):)\d\d?:\d\d.*$|^(\d+)\.0$"
    days = pc.replace_substring_regex(coded.dictionary, clock, r"\1\2").dictionary_encode()
    parsed = pa.array(parse_dates(days.dictionary.to_pylist(), batch, column), pa.date32())
    return parsed.take(days.indices).take(coded.indices)


def _micros_to_timestamps(micros: np.ndarray) -> pa.Array:
    missing = np.isnan(micros)
    return pa.array(np.where(missing, 0, micros).astype(np.int64), pa.timestamp("us"), mask=missing)


def _parse_timestamps(stamps: pa.Array) -> _ParsedTimes:
    micros = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).cast(pa.int64())
    return _ParsedTimes(to_floats(micros), np.full(len(stamps), stamps.type.tz is None))


def _parse_times(
    batch: SourceBatch, column: str | None, timezone: str, date_column: str | None
) -> _ParsedTimes:
    if column and date_column and (dated := _parse_times_of_day(batch, column, date_column)):
        return dated
    values = read_raw(batch, column)
    if pa.types.is_timestamp(values.type):
        return _parse_timestamps(values)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        parsed = _parse_numbers(to_floats(values))
        if not np.isnan(parsed.micros).any():
            return parsed
    text = read_text(batch, column)
    if find_first_match(text[:50], _DOTNET_TIME):
        text = pc.replace_substring_regex(text, _DOTNET_TIME, r"\1")
    if (uniform := _parse_uniform_text(text)) is not None:
        return uniform
    refuse_rounded(batch, column, text)
    parsed = _parse_free_text(text, batch, column, timezone, date_column)
    if find_first_match(text, r"^[\d ,.]{5,}([eE]\+?\d+)?$"):
        numeric = _parse_numbers(to_floats(read_numbers(batch, column)))
        unread = np.isnan(numeric.micros)
        return _ParsedTimes(*(np.where(unread, *pair) for pair in zip(parsed, numeric, strict=True)))
    return parsed


def _parse_times_of_day(batch: SourceBatch, column: str, date_column: str) -> _ParsedTimes | None:
    """Parse times of day, each on its row's date. Return None if the column has times of another kind."""
    if _holds_serials(batch, column, date_column) or (clock_s := read_clock_s(batch, column)) is None:
        return None
    has_others = np.isnan(clock_s).sum() > batch.rows[column].null_count
    if has_others and find_first_match(read_text(batch, column), _FULL_TIME):
        return None
    days = to_floats(read_dates(batch, date_column).cast(pa.int32()))
    return _ParsedTimes(days * DAY_S * 1e6 + np.round(clock_s * 1e6), np.full(len(days), True))


def _holds_serials(batch: SourceBatch, column: str, date_column: str) -> bool:
    """Tell a spreadsheet's serial numbers from seconds after midnight: their whole part is the row's date."""
    if not find_first_match(read_text(batch.sample(50), column), r"^\d{5}[.,]\d"):
        return False
    days = to_floats(read_dates(batch, date_column).cast(pa.int32())) + (_EPOCH - SPREADSHEET_EPOCH).days
    return bool(np.mean(np.abs(to_floats(read_numbers(batch, column)) - days) < 2) > 0.5)


def _parse_uniform_text(text: pa.Array) -> _ParsedTimes | None:
    """Parse quickly a column that is all whole epoch numbers or all ISO 8601. Return None for any other."""
    for kind in (pa.int64(), pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
        try:
            text[:50].cast(kind)  # a cast that fails is slow, so a few values try it first
            values = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        if pa.types.is_timestamp(kind):
            return _parse_timestamps(values)
        parsed = _parse_numbers(to_floats(values))
        return None if np.isnan(parsed.micros).sum() > text.null_count else parsed
    return None


def _parse_numbers(numbers: np.ndarray) -> _ParsedTimes:
    """Parse epoch numbers and spreadsheet serials. Each one's size tells its unit, so a feed may mix them."""
    micros = np.full(len(numbers), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= _FIRST_S * per_second) & (numbers <= _LAST_S * per_second)
        micros[fits] = np.round(numbers[fits] * (1e6 / per_second))
    days = numbers + (SPREADSHEET_EPOCH - _EPOCH).days
    is_serial = (days >= _FIRST_S / DAY_S) & (days <= _LAST_S / DAY_S)
    micros[is_serial] = np.round(days[is_serial] * DAY_S) * 1e6
    return _ParsedTimes(micros, is_serial)


def _parse_free_text(
    text: pa.Array, batch: SourceBatch, column: str | None, timezone: str, date_column: str | None
) -> _ParsedTimes:
    """Parse times in any spelling, by finding the clock in each and reading a date and a zone around it."""
    is_clock_alone = pc.match_substring_regex(text, r"^\d\d?:\d\d[^/]{0,18}$")
    if date_column and pc.any(is_clock_alone).as_py():
        days = read_dates(batch, date_column).cast(pa.string())
        text = pc.if_else(is_clock_alone, pc.binary_join_element_wise(days, text, " "), text)
    coded = text.dictionary_encode()
    spellings = coded.dictionary
    if find_first_match(spellings[:50], _SAS_DATE):
        spellings = pc.replace_substring_regex(spellings, _SAS_DATE, r"\1 ")
    if not pc.all(pc.match_substring_regex(spellings, r"\d:\d\d:\d")).as_py():
        for pattern, respelled in _RESPELLINGS.items():
            spellings = pc.replace_substring_regex(spellings, pattern, respelled)
        is_date_alone = pc.match_substring_regex(spellings, r"^\d+[-/.]\w+[-/.]\d+$")
        spellings = pc.if_else(is_date_alone, pc.binary_join_element_wise(spellings, "0:00", " "), spellings)
    parts = split_clocks(spellings)
    # What stands around the clock is a date and a zone, of which a column has few.
    around = pc.binary_join_element_wise(parts["before"], parts["after"], "\n").dictionary_encode()
    distinct = _read_days_and_offsets(around.dictionary.to_pylist(), batch, column, timezone)
    day_s, offset_s = (to_floats(pa.array(each, pa.float64()).take(around.indices)) for each in distinct)
    micros = (day_s - np.nan_to_num(offset_s)) * 1e6 + np.round(compute_seconds_of_day(parts) * 1e6)
    at = coded.indices.fill_null(len(spellings)).to_numpy()
    return _ParsedTimes(np.append(micros, np.nan)[at], np.append(np.isnan(offset_s), False)[at])


def _read_days_and_offsets(
    surroundings: list[str], batch: SourceBatch, column: str | None, timezone: str
) -> tuple[list[float | None], list[float | None]]:
    """Read the text around each clock as its date's midnight and its UTC offset, both in seconds.

    Each of `surroundings` is the text before the clock, a newline, and the text after. The offset is None for
    a local time, and the date is None if either part is unreadable.
    """
    befores, afters = [], []
    for text in surroundings:
        before, _, after = text.partition("\n")
        year = re.search(r"(?<![-+:\d])\b\d{4}$|^\s*\d+[-/.]\d+[-/.]\d+$", after)  # after the clock
        befores.append(f"{before} {year[0]}" if year else before.rstrip("T_"))
        afters.append((after[: year.start()] if year else after).strip())
    days = parse_dates(befores, batch, column)
    day_s: list[float | None] = [(day - _EPOCH).days * DAY_S if day else None for day in days]
    offsets = [
        _read_offset_s(zone, day, batch, timezone) if day and zone else None
        for zone, day in zip(afters, days, strict=True)
    ]
    return [None if np.isnan(offset or 0) else s for s, offset in zip(day_s, offsets, strict=True)], offsets


def _read_offset_s(zone: str, day: date, batch: SourceBatch, timezone: str) -> float:
    """Read a UTC offset or a zone's abbreviation as seconds; NaN if the text is not a zone at all."""
    if found := _OFFSET.match(zone):
        return (int(found[2]) * HOUR_S + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1)
    seasons = (
        datetime.combine(day.replace(month=month, day=1), time(), ZoneInfo(timezone)) for month in (1, 7)
    )
    known = {moment.tzname(): offset.total_seconds() for moment in seasons if (offset := moment.utcoffset())}
    if (offset_s := (known | _FIXED_ZONES).get(zone.upper())) is not None:
        return offset_s
    if re.fullmatch(r"[A-Z]{2,3}T", zone):
        raise batch.make_error(
            f"times are in {zone}, which is not a time of {timezone}",
            "Name their zone in bustr.toml with avl_timezone, weather_timezone or traffic_timezone.",
        )
    return np.nan


def _localise(wall_micros: np.ndarray, timezone: str, series: pa.Array | None) -> np.ndarray:
    """Convert local times to UTC, settling the hour that comes twice by the order of each series' rows."""
    wall = _micros_to_timestamps(wall_micros)
    first, second = (
        pc.assume_timezone(wall, timezone, ambiguous=way, nonexistent=way) for way in ("earliest", "latest")
    )
    exists = pc.equal(pc.local_timestamp(first), wall).fill_null(False).to_numpy(zero_copy_only=False)
    early, late = _parse_timestamps(first).micros, _parse_timestamps(second).micros
    micros = np.where(exists, early, np.nan)
    twice = np.flatnonzero(exists & (early != late))
    if twice.size:
        names = series.take(twice).dictionary_encode().indices.fill_null(-1).to_numpy() if series else 0
        # One number for each series and date, since day numbers stay below 100,000.
        nights = names * 100_000 + wall_micros[twice] // (DAY_S * 1e6)
        for night in np.unique(nights):
            rows = twice[nights == night]
            change = _find_clock_change(wall_micros[rows])
            micros[rows] = (
                np.where(np.arange(len(rows)) < change, early[rows], late[rows]) if change else np.nan
            )
    return micros


def _find_clock_change(wall_micros: np.ndarray) -> int | None:
    """Find the row at which the repeated hour starts again, or None if the order does not show it."""
    steps_s = np.diff(wall_micros) / 1e6
    if steps_s.tolist() == [0]:  # hourly readings
        return 1
    (back,) = np.nonzero(steps_s < -600)  # late pings step back too, but by less
    return int(back[0]) + 1 if len(back) == 1 and (steps_s > 0).sum() >= (steps_s < 0).sum() - 1 else None
