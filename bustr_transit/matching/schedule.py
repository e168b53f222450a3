"""Which scheduled trip a run is, and so its service date."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit

from bustr_transit.matching.path_index import NONE, Lists, PathIndex, date_of
from schemas.table import INSTANT
from schemas.weeks import service_dates_of, service_day_origin_s

# Buses run late far more often than early.
_EARLY_WEIGHT = 2.5
# Further than this from every departure, naming the nearest would be a guess.
_INFERRED_WITHIN_S = 1800.0
# A headway fits any time in its window, so a timed trip that fits this well is preferred.
_HEADWAY_MISFIT_S = 300.0
# Windows that add up to this leave no night to tell one day's service from the next.
_WHOLE_DAY_S = 23 * 3600
# A trip's time may be on the date of the clock, or on the one before or after.
_DAY_SHIFTS = (0, -1, 1)
# Layovers and delays keep a bus on a pattern outside its scheduled hours.
_MARGIN_H = 1

# When a run left a stop. `day` is its service date in days since 1970, unless a trip says otherwise.
ANCHOR = np.dtype(
    [("time_s", np.float64)] + [(name, np.int64) for name in ("path", "stop_index", "day", "reported_trip")]
)
ASSIGNMENT = np.dtype(
    [("trip", np.int64), ("day", np.int64), ("origin_s", np.float64), ("is_reported", np.bool_)]
)


class _Times(NamedTuple):
    departures_s: Lists
    window_starts_s: Lists
    window_ends_s: np.ndarray
    window_headways_s: np.ndarray
    window_is_exact: np.ndarray
    services: np.ndarray
    path_trip_starts: np.ndarray


class Schedule:
    def __init__(self, atlas: PathIndex) -> None:
        self._atlas = atlas
        trips = atlas.trips
        self.arrivals_s, self.departures_s = Lists.of(trips["arrivals_s"]), Lists.of(trips["departures_s"])
        self.stop_sequences = Lists.of(trips["stop_sequences"], np.int32)
        services = pc.binary_join_element_wise(trips["feed_id"], trips["service_id"], "/")
        self._services = pc.unique(services)
        self.origin_s = cache(self._find_origin_s)
        self._running_on, self._busy_hours = cache(self._find_running), cache(self._find_busy_hours)
        self._times = _Times(
            self.departures_s,
            Lists.of(trips["window_starts_s"]),
            Lists.of(trips["window_ends_s"]).values,
            Lists.of(trips["window_headways_s"]).values,
            Lists.of(trips["window_is_exact"], np.bool_).values,
            pc.index_in(services, self._services).to_numpy().astype(np.int64),
            atlas.path_trip_starts,
        )

    def days_of(self, time_s: np.ndarray) -> np.ndarray:
        """The service date of instants that no trip claims, in days since 1970."""
        # Every zone's offset is a whole number of quarter hours, and there are far fewer of those than pings.
        quarters, rows = _distinct(time_s, 900)
        instants = pa.array(quarters * 900_000_000, INSTANT)
        return service_dates_of(instants, self._atlas.timezone).cast(pa.int32()).to_numpy()[rows]

    def assign(self, anchors: np.ndarray, max_delay_s: float, *, days_are_known: bool = False) -> np.ndarray:
        """The reported trip where it fits, else the one that runs nearest in time, else NONE."""
        days = np.unique(np.add.outer(np.unique(anchors["day"]), _DAY_SHIFTS))
        origins_s = np.array([self.origin_s(day) for day in days.tolist()])
        feeds = np.array([self._atlas.feed_on(day) for day in days], np.int64)
        running = np.array([self._running_on(day) for day in days.tolist()]).reshape(-1, len(self._services))
        shifts = np.array(_DAY_SHIFTS[:1] if days_are_known else _DAY_SHIFTS)
        in_force = self._atlas.path_feeds[anchors["path"], None] == feeds
        return _assign(anchors, self._times, days, shifts, origins_s, in_force, running, max_delay_s)

    def in_service(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row number for each instant, and rows that say which paths have a trip due about then."""
        hours, rows = _distinct(time_s, 3600)
        in_service = np.zeros((len(hours), self._atlas.paths.num_rows), np.bool_)
        for day in np.unique(np.add.outer(self.days_of(hours * 3600.0), _DAY_SHIFTS)).tolist():
            busy, since = self._busy_hours(day), hours - round(self.origin_s(day) / 3600) + _MARGIN_H
            covered = (since >= 0) & (since < len(busy))
            in_service[covered] |= busy[since[covered]]
        return rows, in_service

    def timed_rows(self, trips: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Where each run's stops begin in the lists of times. With no trip, its pattern's first stands in."""
        return self.stop_sequences.starts[np.where(trips == NONE, self._atlas.path_trip_starts[paths], trips)]

    def _find_origin_s(self, day: int) -> float:
        return service_day_origin_s(date_of(day), self._atlas.timezone)

    def _find_running(self, day: int) -> np.ndarray:
        """Whether each service runs on a date, in the version that is then in force."""
        if (feed := self._atlas.feed_on(day)) == NONE:
            return np.zeros(len(self._services), np.bool_)
        dates = self._atlas.feeds[feed].service_dates
        dates = dates.filter(pc.equal(dates["service_date"], date_of(day)))
        names = pc.binary_join_element_wise(dates["feed_id"], dates["service_id"], "/")
        return pc.is_in(self._services, names).to_numpy(zero_copy_only=False)

    def _find_busy_hours(self, day: int) -> np.ndarray:
        """Whether a path has a trip under way, by hour of a service day and its margins, then by path."""
        times = self._times
        from_s, to_s = self.departures_s.firsts, self.departures_s.lasts
        templates = times.window_starts_s.owners
        is_plain = np.diff(times.window_starts_s.starts) == 0
        trips = np.r_[np.flatnonzero(is_plain), templates]
        to_s = np.r_[to_s[is_plain], times.window_ends_s + (to_s - from_s)[templates]]
        from_s = np.r_[from_s[is_plain], times.window_starts_s.values]
        runs = self._running_on(day)[times.services[trips]]
        begins, ends = (
            (from_s[runs] // 3600).astype(int),
            (to_s[runs] // 3600).astype(int) + 2 * _MARGIN_H + 1,
        )
        changes = np.zeros((ends.max(initial=0) + 1, self._atlas.paths.num_rows), np.int32)
        np.add.at(changes, (begins.clip(min=0), self._atlas.trip_paths[trips[runs]]), 1)
        np.add.at(changes, (ends, self._atlas.trip_paths[trips[runs]]), -1)
        return changes.cumsum(axis=0) > 0


def _distinct(time_s: np.ndarray, period_s: int) -> tuple[np.ndarray, np.ndarray]:
    """The periods since 1970 that hold these instants, and which of them holds each."""
    periods = pa.array(np.floor(time_s / period_s).astype(np.int64)).dictionary_encode()
    return periods.dictionary.to_numpy(), periods.indices.to_numpy()


@njit(cache=True)
def _assign(
    anchors: np.ndarray,
    times: _Times,
    days: np.ndarray,
    shifts: np.ndarray,
    origins_s: np.ndarray,
    in_force: np.ndarray,
    running: np.ndarray,
    max_delay_s: float,
) -> np.ndarray:
    assigned = np.empty(len(anchors), ASSIGNMENT)
    for run, anchor in enumerate(anchors):
        chosen = assigned[run]
        chosen.trip, chosen.day, chosen.origin_s, chosen.is_reported = NONE, anchor.day, np.nan, False
        today = np.searchsorted(days, anchor.day)
        for is_reported in (True, False):
            first, end = times.path_trip_starts[anchor.path], times.path_trip_starts[anchor.path + 1]
            if is_reported:
                first, end = max(anchor.reported_trip, 0), anchor.reported_trip + 1
            least = max_delay_s if is_reported else _INFERRED_WITHIN_S
            for shift in shifts:
                day = today + shift
                for trip in range(first, end if in_force[run, day] else first):
                    # An agency that names a trip knows better than its calendar.
                    if is_reported or running[day, times.services[trip]]:
                        late_s, origin_s, floor_s = _fit(times, trip, anchor, origins_s[day], shift == 0)
                        misfit = (
                            abs(late_s) if is_reported else max(late_s, -_EARLY_WEIGHT * late_s) + floor_s
                        )
                        if misfit < least:
                            least, chosen.trip, chosen.day = misfit, trip, days[day]
                            chosen.origin_s, chosen.is_reported = origin_s, is_reported
            if chosen.trip != NONE:
                break
    return assigned


@njit(cache=True, _nrt=False)
def _fit(
    times: _Times, trip: int, anchor: np.record, day_s: float, is_own_day: bool
) -> tuple[float, float, float]:
    """How late the run is for a trip on a day, the instant that its times count from, and a handicap."""
    row = times.departures_s.starts[trip]
    leaves_s, passes_s = times.departures_s.values[row], times.departures_s.values[row + anchor.stop_index]
    first, end = times.window_starts_s.starts[trip], times.window_starts_s.starts[trip + 1]
    if first == end:
        return anchor.time_s - day_s - passes_s, day_s, 0.0

    started_s = anchor.time_s - (passes_s - leaves_s) - day_s
    best, covered_s = (np.inf, np.nan, 0.0), 0.0
    for window in range(first, end):
        opens_s, closes_s = times.window_starts_s.values[window], times.window_ends_s[window]
        if times.window_is_exact[window]:
            headway_s = max(times.window_headways_s[window], 1.0)
            number = np.floor((started_s - opens_s) / headway_s + 1 / (1 + _EARLY_WEIGHT))
            due_s = opens_s + headway_s * max(min(number, np.ceil((closes_s - opens_s) / headway_s) - 1), 0.0)
            fit = (started_s - due_s, day_s + due_s - leaves_s, 0.0)
        else:
            covered_s += closes_s - opens_s
            fit = (
                started_s - min(max(started_s, opens_s), closes_s),
                anchor.time_s - passes_s,
                _HEADWAY_MISFIT_S,
            )
        if abs(fit[0]) < abs(best[0]):
            best = fit
    if covered_s >= _WHOLE_DAY_S:
        return 0.0 if is_own_day else np.inf, anchor.time_s - passes_s, _HEADWAY_MISFIT_S
    return best
