"""Put a table's stop times on their service days, and into trips where it names none."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in, to_epoch_s, to_floats
from bustr_transit.clock import DAY_S, HOUR_S, Clock
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.clocks import compute_seconds_of_day, read_clock_s, split_clocks
from bustr_transit.feeds.times import read_dates, read_instants
from bustr_transit.feeds.values import find_first_match, read_numbers, read_text
from bustr_transit.feeds.visits import names
from bustr_transit.feeds.visits.merging import TIMES, number_groups
from schemas.table import DATE
from schemas.weeks import SERVICE_DAY_STARTS, service_dates_of

_FIELDS = (*TIMES, "event_time", "forecast_time")
_DAY_STARTS_S = SERVICE_DAY_STARTS.total_seconds()
# No bus takes this long from one stop to the next, and a trip id does not come round again so soon.
_TRIP_GAP_S = 3 * HOUR_S
# A bus that has no trip id and is silent for this long has ended its trip.
_LAYOVER_S = 1800.0
# A file spans fewer days than this, and more seconds.
_MAX_SERIAL_SPAN = 400
_SAMPLED_ROWS = 50
_BARE_CLOCK = r"^\d\d?:"
_DATE_COLUMN = "date of the clock"  # no normalised header has spaces


def read_visit_times(
    batch: SourceBatch, columns: Mapping[str, str], trips: pa.Array, timezone: str
) -> tuple[dict[str, pa.Array], pa.Array | None]:
    """Read each field's instants, and the service dates if the table states them.

    A clock is on its row's service date, or in the small hours after it. But a plain `date` that changes at
    midnight in mid-trip is the calendar's.
    """
    if "service_date" not in columns:
        times = {name: read_instants(batch, columns.get(name), timezone, None, trips) for name in _FIELDS}
        return times, None
    days = read_dates(batch, columns["service_date"])
    day, keys = to_floats(days.cast(pa.int32())), make_trip_keys(days, trips)
    run = index_in(keys, pc.unique(keys))
    clocks_s = np.array([_read_clocks_s(batch, columns.get(name)) for name in _FIELDS])
    # Midnight also stands for no time, as it must in a trip that is otherwise nowhere near it.
    from_midnight_s = np.abs((np.where(clocks_s == 0, np.nan, clocks_s) + DAY_S / 2) % DAY_S - DAY_S / 2)
    is_unset = (clocks_s == 0) & (_find_least(from_midnight_s, run) > _LAYOVER_S)
    clocks_s[is_unset] = np.nan

    def read(days_on: np.ndarray | int) -> dict[str, pa.Array]:
        times = {}
        for name, own_day in zip(_FIELDS, np.where(is_unset, np.nan, day + days_on), strict=True):
            dates = pa.array(own_day, from_pandas=True).cast(pa.int32()).cast(DATE)
            dated = replace(batch, rows=batch.rows.append_column(_DATE_COLUMN, dates))
            times[name] = read_instants(dated, columns.get(name), timezone, _DATE_COLUMN, keys)
        return times

    if not names.has_words(batch, columns["service_date"], names.OF_SERVICE_DAY):
        times, trip = read(0), index_in(trips, pc.unique(trips))
        is_polled = "forecast_time" in columns and np.isnan(clocks_s[:-1]).all()
        if is_polled or _is_calendar_date(
            batch, day, trip, to_epoch_s(pc.coalesce(*times.values())), timezone
        ):
            return times, None
    # A count of seconds that runs past midnight, or a dummy date that does, says by itself which day it is.
    runs_on = [
        (own_s >= DAY_S).any() and not find_first_match(read_text(batch, columns.get(name)), _BARE_CLOCK)
        for name, own_s in zip(_FIELDS, clocks_s, strict=True)
    ]
    # A trip that starts just before the service day does, ends on the same night.
    starts_at_night = (_find_least(clocks_s, run) < _DAY_STARTS_S) & (not any(runs_on))
    return read(starts_at_night & (clocks_s < _DAY_STARTS_S + _TRIP_GAP_S)), days


def make_trip_keys(days: pa.Array, trips: pa.Array) -> pa.Array:
    """Join each trip's date and id, which together identify it."""
    return pc.binary_join_element_wise(days.cast(pa.string()), trips, " ")


def read_times_of_day_s(batch: SourceBatch, column: str | None) -> np.ndarray | None:
    """Read a column as `read_clock_s` does, but return None for a spreadsheet's dated serials."""
    text = read_text(batch.sample(_SAMPLED_ROWS), column).drop_null()
    if find_first_match(text, r"^[3-5]\d{4}[.,]\d{3}"):
        numbers = to_floats(read_numbers(batch, column))
        if np.nanmax(numbers) - np.nanmin(numbers) < _MAX_SERIAL_SPAN:
            return None
    return read_clock_s(batch, column)


def date_trips(trips: pa.Array, at: pa.Array, timezone: str) -> pa.Array:
    """Give each row the service date of its trip's first time. An id may come again on another day."""
    trip, at_s = index_in(trips, pc.unique(trips)), to_epoch_s(at)
    order = np.lexsort((at_s, trip))
    starts = (np.diff(trip[order], prepend=-1) != 0) | ~(np.diff(at_s[order], prepend=np.nan) < _TRIP_GAP_S)
    firsts = _find_first_rows(order, starts)
    # An id that never rests, such as a bus's on a route that runs all night, starts afresh each day.
    is_endless = np.isin(firsts, firsts[at_s - at_s[firsts] > DAY_S / 2])
    return service_dates_of(at.take(np.where(is_endless, np.arange(len(at)), firsts)), timezone)


def cut_trips(
    vehicles: pa.Array, at: pa.Array, sequence: pa.Array, cues: pa.Table, timezone: str
) -> pa.Array:
    """Name each row's trip by its bus and start, as `101 08:00:00`.

    A trip ends where the sequence starts again, any of the `cues` changes, or the bus is long silent.
    """
    vehicle, at_s, place = index_in(vehicles, pc.unique(vehicles)), to_epoch_s(at), to_floats(sequence)
    order = np.lexsort((at_s, vehicle))
    changes = [
        np.diff(key[order], prepend=-1) != 0 for key in (vehicle, number_groups(cues, cues.column_names))
    ]
    changes.append(np.diff(place[order], prepend=np.nan) < 0)
    changes.append(~(np.diff(at_s[order], prepend=np.nan) < _LAYOVER_S))
    starts = at.take(_find_first_rows(order, np.any(changes, axis=0)))
    clocks = pc.strftime(starts.cast(pa.timestamp("s", timezone), safe=False), "%H:%M:%S")
    return pc.binary_join_element_wise(vehicles, clocks, " ")


def _find_first_rows(order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Give each row the first of its group, given an order of the rows and where in it each group starts."""
    firsts = np.empty(len(order), np.int64)
    firsts[order] = order[np.flatnonzero(starts)[np.cumsum(starts) - 1]]
    return firsts


def _find_least(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Give each row the least of its group's values, which are shaped (field, row); NaN if it has none."""
    least = np.full(len(group), np.nan)
    np.fmin.at(least, group, np.fmin.reduce(values))
    return least[group]


def _read_clocks_s(batch: SourceBatch, column: str | None) -> np.ndarray:
    """Read a column's times of day as seconds; NaN for any full times among them."""
    text = read_text(batch, column)
    if find_first_match(text, _BARE_CLOCK):
        clocks = pc.if_else(pc.match_substring_regex(text, _BARE_CLOCK), text, None)
        return compute_seconds_of_day(split_clocks(clocks))
    clocks_s = read_times_of_day_s(batch, column)
    return np.full(len(text), np.nan) if clocks_s is None else clocks_s


def _is_calendar_date(
    batch: SourceBatch, day: np.ndarray, trip: np.ndarray, at_s: np.ndarray, timezone: str
) -> bool:
    """Tell whether the date moves on where a trip passes midnight, by this batch or an earlier one."""
    order = np.argsort(trip, kind="stable")
    order = order[np.isfinite(at_s[order])]
    clock_s = Clock.at(at_s[order], timezone).time_s
    wraps = (np.diff(trip[order]) == 0) & (np.diff(clock_s) < HOUR_S - DAY_S)
    if wraps.any() and "date is" not in batch.inferred:
        batch.inferred["date is"] = (
            "calendar" if np.mean(np.diff(day[order])[wraps] == 1) > 0.5 else "service"
        )
    return batch.inferred.get("date is") == "calendar"
