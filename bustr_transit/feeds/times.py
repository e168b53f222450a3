"""Instants in any spelling: epoch numbers, ISO 8601, local dates and clocks, and spreadsheet serials."""

import re
from datetime import date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import Batch
from bustr_transit.feeds.dates import FIRST_YEAR, LAST_YEAR, SPREADSHEET_EPOCH, parse_dates
from bustr_transit.feeds.values import first_match, raw_values, read_numbers, read_text, refuse_rounded
from schemas.table import INSTANT

_DAY_S = 86_400
_EPOCH = date(1970, 1, 1)
_FIRST_S = (date(FIRST_YEAR, 1, 1) - _EPOCH).days * _DAY_S
_LAST_S = (date(LAST_YEAR, 12, 31) - _EPOCH).days * _DAY_S
_CLOCK = (
    r"(?i)^(?P<before>|.*?[^\d:])(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.? ?m\b\.?)?(?P<after>|[^\d:].*)$"
)
# Clocks written without colons, and how to put them in.
_RESPELLINGS = {
    r"^((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\d\d)(\D.*)?$": r"\1 \2:\3:\4\5",
    r"^((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\D.*)?$": r"\1 \2:\3\4",
    r"^([^:]{6,}[T_ ]\d\d?)[.-](\d\d)[.-](\d\d)(\D.*)?$": r"\1:\2:\3\4",
    r"^([^:]{6,}[T_ ]\d\d?)[.h](\d\d)$": r"\1:\2",
}
_OFFSET = re.compile(r"\s*(?:UTC|GMT)?\s*([-+])([01]?\d)(?::?([0-5]\d))?(?!\d)", re.ASCII)
# Abbreviations mean different things in different countries, so others count only in their own zone.
_FIXED_ZONES = {"Z": 0.0, "UTC": 0.0, "GMT": 0.0}


class _Clocks(NamedTuple):
    micros: np.ndarray  # after 1970, as floats, which hold them exactly; NaN where unreadable
    is_local: np.ndarray  # as opposed to UTC


def read_instants(
    batch: Batch,
    column: str | None,
    timezone: str,
    date_column: str | None = None,
    series: pa.Array | None = None,
) -> pa.Array:
    """UTC instants. A time with no offset is in `timezone`, and one with no date is on `date_column`'s.

    When clocks go back an hour comes twice. The order of the rows of each `series`, such as a vehicle or a
    station, tells which is meant; where it does not, the time is null, as is one that the clocks skipped.
    """
    if re.search(r"(^|_)gmt$|(^|_)utc_|utc$", column or ""):
        timezone = "UTC"
    micros, is_local = _read_clocks(batch, column, timezone, date_column)
    micros = np.where((micros >= _FIRST_S * 1e6) & (micros <= _LAST_S * 1e6), micros, np.nan)
    if is_local.any():
        micros = np.where(is_local, _localise(np.where(is_local, micros, np.nan), timezone, series), micros)
    return _as_timestamps(micros).cast(INSTANT)


def read_dates(batch: Batch, column: str | None) -> pa.Array:
    """Calendar dates; a time of day beside one is ignored."""
    text = pc.replace_substring_regex(read_text(batch, column), r"[T ]+\d\d?:\d\d.*$|^(\d+)\.0$", r"\1")
    coded = text.dictionary_encode()
    return pa.array(parse_dates(coded.dictionary.to_pylist(), batch, column), pa.date32()).take(coded.indices)


def _as_timestamps(micros: np.ndarray) -> pa.Array:
    missing = np.isnan(micros)
    return pa.array(np.where(missing, 0, micros).astype(np.int64), pa.timestamp("us"), mask=missing)


def _as_floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _from_timestamps(stamps: pa.Array) -> _Clocks:
    micros = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).cast(pa.int64())
    return _Clocks(_as_floats(micros), np.full(len(stamps), stamps.type.tz is None))


def _read_clocks(batch: Batch, column: str | None, timezone: str, date_column: str | None) -> _Clocks:
    values = raw_values(batch, column)
    if pa.types.is_timestamp(values.type):
        return _from_timestamps(values)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        clocks = _from_numbers(_as_floats(values))
        if not np.isnan(clocks.micros).any():
            return clocks
    text = read_text(batch, column)
    if (clocks_if_uniform := _from_uniform_text(text)) is not None:
        return clocks_if_uniform
    refuse_rounded(batch, column, text)
    clocks = _from_spellings(text, batch, column, timezone, date_column)
    if first_match(text, r"^[\d ,.]{5,}([eE]\+?\d+)?$"):
        numeric = _from_numbers(_as_floats(read_numbers(batch, column)))
        unread = np.isnan(numeric.micros)
        return _Clocks(*(np.where(unread, *pair) for pair in zip(clocks, numeric, strict=True)))
    return clocks


def _from_uniform_text(text: pa.Array) -> _Clocks | None:
    """The fast way, for a column that is all whole epoch numbers or all ISO 8601."""
    for kind in (pa.int64(), pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
        try:
            text[:50].cast(kind)  # a cast that fails is slow, so a few values try it first
            values = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        if pa.types.is_timestamp(kind):
            return _from_timestamps(values)
        clocks = _from_numbers(_as_floats(values))
        return None if np.isnan(clocks.micros).sum() > text.null_count else clocks
    return None


def _from_numbers(numbers: np.ndarray) -> _Clocks:
    """Each number's size tells its unit, so one feed may mix seconds and milliseconds."""
    micros = np.full(len(numbers), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= _FIRST_S * per_second) & (numbers <= _LAST_S * per_second)
        micros[fits] = np.round(numbers[fits] * (1e6 / per_second))
    days = numbers + (SPREADSHEET_EPOCH - _EPOCH).days
    is_serial = (days >= _FIRST_S / _DAY_S) & (days <= _LAST_S / _DAY_S)
    micros[is_serial] = np.round(days[is_serial] * _DAY_S) * 1e6
    return _Clocks(micros, is_serial)


def _from_spellings(
    text: pa.Array, batch: Batch, column: str | None, timezone: str, date_column: str | None
) -> _Clocks:
    is_clock_alone = pc.match_substring_regex(text, r"^\d\d?:\d\d[^/]{0,18}$")
    if date_column and pc.any(is_clock_alone).as_py():
        days = read_dates(batch, date_column).cast(pa.string())
        text = pc.if_else(is_clock_alone, pc.binary_join_element_wise(days, text, " "), text)
    coded = text.dictionary_encode()
    spellings = coded.dictionary
    if not pc.all(pc.match_substring_regex(spellings, r"\d:\d\d:\d")).as_py():
        for pattern, respelled in _RESPELLINGS.items():
            spellings = pc.replace_substring_regex(spellings, pattern, respelled)
        is_date_alone = pc.match_substring_regex(spellings, r"^\d+[-/.]\w+[-/.]\d+$")
        spellings = pc.if_else(is_date_alone, pc.binary_join_element_wise(spellings, "0:00", " "), spellings)
    parts = dict(
        zip(re.findall(r"<(\w+)>", _CLOCK), pc.extract_regex(spellings, _CLOCK).flatten(), strict=True)
    )
    # What stands around the clock is a date and a zone, of which a column has few.
    around = pc.binary_join_element_wise(parts["before"], parts["after"], "\n").dictionary_encode()
    distinct = _read_days_and_offsets(around.dictionary.to_pylist(), batch, column, timezone)
    day_s, offset_s = (_as_floats(pa.array(each, pa.float64()).take(around.indices)) for each in distinct)
    micros = (day_s - np.nan_to_num(offset_s)) * 1e6 + np.round(_seconds_of_day(parts) * 1e6)
    at = coded.indices.fill_null(len(spellings)).to_numpy()
    return _Clocks(np.append(micros, np.nan)[at], np.append(np.isnan(offset_s), False)[at])


def _seconds_of_day(parts: dict[str, pa.Array]) -> np.ndarray:
    hour, minute, second = (
        _as_floats(pc.utf8_lpad(pc.replace_substring(parts[name], ",", "."), 1, "0"))
        for name in ("hour", "minute", "second")
    )
    half = pc.utf8_lower(parts["half"]).fill_null("").to_numpy(zero_copy_only=False)
    hour = np.where((half == "") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    return np.where(hour < 48, hour * 3600 + minute * 60 + second, np.nan)  # a service day runs past 24:00


def _read_days_and_offsets(
    surroundings: list[str], batch: Batch, column: str | None, timezone: str
) -> tuple[list[float | None], list[float | None]]:
    befores, afters = [], []
    for text in surroundings:
        before, _, after = text.partition("\n")
        year = re.search(r"(?<![-+:\d])\b\d{4}$|^\s*\d+[-/.]\d+[-/.]\d+$", after)  # after the clock
        befores.append(f"{before} {year[0]}" if year else before.rstrip("T_"))
        afters.append((after[: year.start()] if year else after).strip())
    days = parse_dates(befores, batch, column)
    day_s: list[float | None] = [(day - _EPOCH).days * _DAY_S if day else None for day in days]
    offsets = [
        _read_offset_s(zone, day, batch, timezone) if day and zone else None
        for zone, day in zip(afters, days, strict=True)
    ]
    return [None if np.isnan(offset or 0) else s for s, offset in zip(day_s, offsets, strict=True)], offsets


def _read_offset_s(zone: str, day: date, batch: Batch, timezone: str) -> float:
    """NaN if what follows the clock is not a zone at all."""
    if found := _OFFSET.match(zone):
        return (int(found[2]) * 3600 + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1)
    seasons = (
        datetime.combine(day.replace(month=month, day=1), time(), ZoneInfo(timezone)) for month in (1, 7)
    )
    known = {moment.tzname(): offset.total_seconds() for moment in seasons if (offset := moment.utcoffset())}
    if (offset_s := (known | _FIXED_ZONES).get(zone.upper())) is not None:
        return offset_s
    if re.fullmatch(r"[A-Z]{2,3}T", zone):
        raise batch.error(
            f"times are in {zone}, which is not a time of {timezone}",
            "Name their zone in bustr.toml with avl_timezone, weather_timezone or traffic_timezone.",
        )
    return np.nan


def _localise(wall_micros: np.ndarray, timezone: str, series: pa.Array | None) -> np.ndarray:
    wall = _as_timestamps(wall_micros)
    first, second = (
        pc.assume_timezone(wall, timezone, ambiguous=way, nonexistent=way) for way in ("earliest", "latest")
    )
    exists = pc.equal(pc.local_timestamp(first), wall).fill_null(False).to_numpy(zero_copy_only=False)
    early, late = _from_timestamps(first).micros, _from_timestamps(second).micros
    micros = np.where(exists, early, np.nan)
    twice = np.flatnonzero(exists & (early != late))
    if twice.size:
        names = series.take(twice).dictionary_encode().indices.fill_null(-1).to_numpy() if series else 0
        runs = names * 100_000 + wall_micros[twice] // (_DAY_S * 1e6)
        for run in np.unique(runs):
            rows = twice[runs == run]
            turn = _find_turn(wall_micros[rows])
            micros[rows] = np.where(np.arange(len(rows)) < turn, early[rows], late[rows]) if turn else np.nan
    return micros


def _find_turn(wall_micros: np.ndarray) -> int | None:
    """Where rows in time order start the repeated hour again."""
    steps_s = np.diff(wall_micros) / 1e6
    if steps_s.tolist() == [0]:  # hourly readings
        return 1
    (back,) = np.nonzero(steps_s < -600)  # late reports step back too, but by less
    return int(back[0]) + 1 if len(back) == 1 and (steps_s > 0).sum() >= (steps_s < 0).sum() - 1 else None
