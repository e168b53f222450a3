"""Which scheduled trip a trajectory is, and so its service date. Dates are counted in days since 1970."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit

from bustr_transit.arrow import Lists
from bustr_transit.clock import HOUR_S
from bustr_transit.matching.path_index import NONE, PathIndex, qualify_ids, to_date
from schemas.table import INSTANT
from schemas.weeks import service_dates_of, service_day_origin_s

# A trip's service date may be the date on the clock, or the one before or after.
DAY_SHIFTS = (0, -1, 1)
# Buses are late far more often than early.
_EARLY_WEIGHT = 2.5
# Further than this from every departure, naming the nearest would be a guess.
_INFERRED_WITHIN_S = 1800.0
# A headway fits any time in its window, so a timed trip that fits this well is preferred.
_HEADWAY_PENALTY_S = 300.0
# Windows that add up to this leave no night to tell one day's service from the next.
_WHOLE_DAY_S = 23 * HOUR_S
# Layovers and delays keep a bus on a pattern outside its scheduled hours.
_MARGIN_H = 1

# When a trajectory left one stop of its path. `day` is its service date, unless a trip says otherwise.
DEPARTURE = np.dtype(
    [("time_s", np.float64)] + [(name, np.int64) for name in ("path", "stop_index", "day", "reported_trip")]
)
# The trip (or NONE) and service date that a trajectory was given. The trip's times count from `origin_s`.
ASSIGNMENT = np.dtype(
    [(name, np.int64) for name in ("path", "trip", "day")]
    + [("origin_s", np.float64), ("is_reported", np.bool_)],
    align=True,
)


class _TripTimes(NamedTuple):
    """The columns of `trips`, for compiled code. A window is a row of GTFS frequencies.txt."""

    departures_s: Lists
    window_starts_s: Lists  # the next three line up with its values
    window_ends_s: np.ndarray
    window_headways_s: np.ndarray
    window_is_exact: np.ndarray
    services: np.ndarray
    path_trip_starts: np.ndarray
    path_feeds: np.ndarray


class _ServiceDays(NamedTuple):
    """The dates that some trajectories may belong to, in order, and the service on each."""

    dates: np.ndarray
    origins_s: np.ndarray
    feeds: np.ndarray  # the version in force
    is_active: np.ndarray  # by date, then by service
    shifts: np.ndarray  # those of DAY_SHIFTS that are to be tried


class _TripFit(NamedTuple):
    """How a departure compares with one trip on one date."""

    late_s: float
    origin_s: float  # the instant that the trip's times count from
    penalty_s: float


class Schedule:
    """The times and the calendar of the trips of a `PathIndex`."""

    def __init__(self, index: PathIndex) -> None:
        self.index = index
        trips = index.trips
        self.arrivals_s, self.departures_s = Lists.of(trips["arrivals_s"]), Lists.of(trips["departures_s"])
        self.stop_sequences = Lists.of(trips["stop_sequences"], np.int32)
        services = qualify_ids(trips, "service_id")
        self._services = pc.unique(services)
        self._times = _TripTimes(
            departures_s=self.departures_s,
            window_starts_s=Lists.of(trips["window_starts_s"]),
            window_ends_s=Lists.of(trips["window_ends_s"]).values,
            window_headways_s=Lists.of(trips["window_headways_s"]).values,
            window_is_exact=Lists.of(trips["window_is_exact"], np.bool_).values,
            services=pc.index_in(services, self._services).to_numpy().astype(np.int64),
            path_trip_starts=index.path_trip_starts,
            path_feeds=index.path_feeds,
        )
        # Each of these is worked out once for a date.
        self.find_origin_s = cache(self._compute_origin_s)
        self._find_active_services = cache(self._compute_active_services)
        self._find_service_hours = cache(self._compute_service_hours)

    def find_service_days(self, time_s: np.ndarray) -> np.ndarray:
        """Find the service date of each instant by the clock alone, as it is when no trip says otherwise."""
        # Every zone's offset is a whole number of quarter hours, and there are far fewer of those than pings.
        quarters, rows = _group_by_period(time_s, 900)
        instants = pa.array(quarters * 900_000_000, INSTANT)
        return service_dates_of(instants, self.index.timezone).cast(pa.int32()).to_numpy()[rows]

    def assign_trips(
        self, departures: np.ndarray, max_delay_s: float, *, days_are_known: bool = False
    ) -> np.ndarray:
        """Give each DEPARTURE an ASSIGNMENT: its reported trip if that fits, else the nearest in time."""
        dates = np.unique(np.add.outer(np.unique(departures["day"]), DAY_SHIFTS))
        is_active = [self._find_active_services(day) for day in dates.tolist()]
        days = _ServiceDays(
            dates=dates,
            origins_s=np.array([self.find_origin_s(day) for day in dates.tolist()]),
            feeds=np.array([self.index.find_feed(day) for day in dates], np.int64),
            is_active=np.array(is_active, np.bool_).reshape(-1, len(self._services)),
            shifts=np.array(DAY_SHIFTS[:1] if days_are_known else DAY_SHIFTS),
        )
        return _assign_trips(departures, self._times, days, max_delay_s)

    def find_paths_in_service(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find which paths have a trip due within about an hour of each instant.

        Returns `rows` and `in_service`. The answer for instant `i` is `in_service[rows[i], path]`.
        """
        hours, rows = _group_by_period(time_s, HOUR_S)
        in_service = np.zeros((len(hours), self.index.paths.num_rows), np.bool_)
        for day in np.unique(np.add.outer(self.find_service_days(hours * 3600.0), DAY_SHIFTS)).tolist():
            of_day = self._find_service_hours(day)
            day_rows = hours - round(self.find_origin_s(day) / HOUR_S) + _MARGIN_H
            covered = (day_rows >= 0) & (day_rows < len(of_day))
            in_service[covered] |= of_day[day_rows[covered]]
        return rows, in_service

    def find_first_stop_times(self, assigned: np.ndarray) -> np.ndarray:
        """Find where each ASSIGNMENT's trip begins in the values of `stop_sequences` and of the times.

        Where there is no trip, the pattern's first trip lends its stop sequences.
        """
        first_trips = self.index.path_trip_starts[assigned["path"]]
        return self.stop_sequences.starts[np.where(assigned["trip"] == NONE, first_trips, assigned["trip"])]

    def _compute_origin_s(self, day: int) -> float:
        return service_day_origin_s(to_date(day), self.index.timezone)

    def _compute_active_services(self, day: int) -> np.ndarray:
        """Return whether each service is active on a date, in the version that is then in force."""
        if (feed := self.index.find_feed(day)) == NONE:
            return np.zeros(len(self._services), np.bool_)
        dates = self.index.feeds[feed].service_dates
        dates = dates.filter(pc.equal(dates["service_date"], to_date(day)))
        return pc.is_in(self._services, qualify_ids(dates, "service_id")).to_numpy(zero_copy_only=False)

    def _compute_service_hours(self, day: int) -> np.ndarray:
        """Return whether a path has a trip under way, give or take the margin: by hour, then by path.

        Row 0 is the margin before the day's origin. So with an hour's margin, a trip from 08:10 to 09:20
        marks rows 8 to 11, which are 07:00 to 11:00.
        """
        trips, from_s, to_s = self._list_trip_spans()
        is_active = self._find_active_services(day)[self._times.services[trips]]
        paths = self.index.trip_paths[trips[is_active]]
        begins = (from_s[is_active] // HOUR_S).astype(int).clip(min=0)
        ends = (to_s[is_active] // HOUR_S).astype(int) + 2 * _MARGIN_H + 1
        trips_gained = np.zeros((ends.max(initial=0) + 1, self.index.paths.num_rows), np.int32)
        np.add.at(trips_gained, (begins, paths), 1)
        np.add.at(trips_gained, (ends, paths), -1)
        return trips_gained.cumsum(axis=0) > 0

    def _list_trip_spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return trips, and when each starts and ends. A frequency trip appears once for each window."""
        windows = self._times.window_starts_s
        first_s, last_s = self.departures_s.firsts, self.departures_s.lasts
        timed = np.flatnonzero(np.diff(windows.starts) == 0)
        from_s = np.r_[first_s[timed], windows.values]
        to_s = np.r_[last_s[timed], self._times.window_ends_s + (last_s - first_s)[windows.owners]]
        return np.r_[timed, windows.owners], from_s, to_s


def _group_by_period(time_s: np.ndarray, period_s: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct periods since 1970 that hold these instants, and which of them holds each."""
    periods = pa.array(np.floor(time_s / period_s).astype(np.int64)).dictionary_encode()
    return periods.dictionary.to_numpy(), periods.indices.to_numpy()


@njit(cache=True)
def _assign_trips(
    departures: np.ndarray, times: _TripTimes, days: _ServiceDays, max_delay_s: float
) -> np.ndarray:
    assigned = np.empty(len(departures), ASSIGNMENT)
    for number, departure in enumerate(departures):
        chosen = assigned[number]
        chosen.path, chosen.trip, chosen.day = departure.path, NONE, departure.day
        chosen.origin_s, chosen.is_reported = np.nan, False
        if departure.reported_trip != NONE:
            _try_reported_trip(chosen, departure, times, days, max_delay_s)
        if chosen.trip == NONE:
            _try_active_trips(chosen, departure, times, days)
    return assigned


@njit(cache=True)
def _try_reported_trip(
    chosen: np.record, departure: np.record, times: _TripTimes, days: _ServiceDays, max_delay_s: float
) -> None:
    """Set `chosen` to the reported trip, on the date that fits best, if the delay is within the limit.

    The trip's service need not be active, since an agency that names a trip knows better than its calendar.
    """
    today, least_s = np.searchsorted(days.dates, departure.day), max_delay_s
    for shift in days.shifts:
        day = today + shift
        if days.feeds[day] == times.path_feeds[departure.path]:
            fit = _fit_trip(times, departure.reported_trip, departure, days.origins_s[day], shift == 0)
            if abs(fit.late_s) < least_s:
                least_s, chosen.trip, chosen.day = abs(fit.late_s), departure.reported_trip, days.dates[day]
                chosen.origin_s, chosen.is_reported = fit.origin_s, True


@njit(cache=True)
def _try_active_trips(chosen: np.record, departure: np.record, times: _TripTimes, days: _ServiceDays) -> None:
    """Set `chosen` to the path's trip that is nearest in time, if any is near enough."""
    today, least_s = np.searchsorted(days.dates, departure.day), _INFERRED_WITHIN_S
    for shift in days.shifts:
        day = today + shift
        if days.feeds[day] != times.path_feeds[departure.path]:
            continue
        for trip in range(times.path_trip_starts[departure.path], times.path_trip_starts[departure.path + 1]):
            if days.is_active[day, times.services[trip]]:
                fit = _fit_trip(times, trip, departure, days.origins_s[day], shift == 0)
                misfit_s = max(fit.late_s, -_EARLY_WEIGHT * fit.late_s) + fit.penalty_s
                if misfit_s < least_s:
                    least_s, chosen.trip, chosen.day = misfit_s, trip, days.dates[day]
                    chosen.origin_s = fit.origin_s


@njit(cache=True, _nrt=False)
def _fit_trip(
    times: _TripTimes, trip: int, departure: np.record, day_origin_s: float, is_own_day: bool
) -> _TripFit:
    """Compare a departure with a trip on one date. A frequency trip is taken in its nearest window."""
    starts, departures_s = times.departures_s
    leaves_s, passes_s = departures_s[starts[trip]], departures_s[starts[trip] + departure.stop_index]
    first, end = times.window_starts_s.starts[trip], times.window_starts_s.starts[trip + 1]
    if first == end:
        return _TripFit(departure.time_s - day_origin_s - passes_s, day_origin_s, 0.0)

    started_s = (
        departure.time_s - (passes_s - leaves_s) - day_origin_s
    )  # when it would have left the terminal
    on_time_origin_s = departure.time_s - passes_s  # a bus that keeps only a headway is on time at its start
    best, covered_s = _TripFit(np.inf, np.nan, 0.0), 0.0
    for window in range(first, end):
        opens_s, closes_s = times.window_starts_s.values[window], times.window_ends_s[window]
        if times.window_is_exact[window]:
            due_s = _find_exact_start_s(started_s, opens_s, closes_s, times.window_headways_s[window])
            fit = _TripFit(started_s - due_s, day_origin_s + due_s - leaves_s, 0.0)
        else:
            covered_s += closes_s - opens_s
            due_s = min(max(started_s, opens_s), closes_s)
            fit = _TripFit(started_s - due_s, on_time_origin_s, _HEADWAY_PENALTY_S)
        if abs(fit.late_s) < abs(best.late_s):
            best = fit
    if covered_s >= _WHOLE_DAY_S:
        return _TripFit(0.0 if is_own_day else np.inf, on_time_origin_s, _HEADWAY_PENALTY_S)
    return best


@njit(cache=True)
def _find_exact_start_s(started_s: float, opens_s: float, closes_s: float, headway_s: float) -> float:
    """Return the start, among those of a window with `exact_times`, that a real start fits best.

    With a bus every 7 minutes, one that is 5 minutes late ties with one that is 2 minutes early.
    """
    headway_s = max(headway_s, 1.0)
    number = np.floor((started_s - opens_s) / headway_s + 1 / (1 + _EARLY_WEIGHT))
    last_number = np.ceil((closes_s - opens_s) / headway_s) - 1
    return opens_s + headway_s * max(min(number, last_number), 0.0)
