"""From placed pings to runs, with their layovers and gaps marked."""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.matching.path_index import AT_STOP_M, NONE, Lists
from bustr_transit.matching.viterbi import Placement

# A lone bad fix is bridged. Longer off the path than this, the bus was somewhere else.
_DETOUR_S = 35.0


class Limits(NamedTuple):
    """The fields of `Matching` with the same names, in a form that compiled code takes."""

    max_gap_s: float
    max_wait_s: float
    terminal_m: float
    min_layover_s: float


class Runs(NamedTuple):
    """Run `r` is the pings `pings[starts[r] : starts[r + 1]]`. Fields from `pings` on are one per ping."""

    starts: np.ndarray
    paths: np.ndarray
    is_parked: np.ndarray
    is_open: np.ndarray  # nothing is heard of the bus after it, so it may have gone on
    pings: np.ndarray
    time_s: np.ndarray
    along_m: np.ndarray
    is_layover: np.ndarray
    follows_gap: np.ndarray  # a silence or a detour lies between it and the one before

    def select(self, keep: np.ndarray) -> "Runs":
        sizes = np.diff(self.starts)
        kept, first_per_ping = np.repeat(keep, sizes), self._fields.index("pings")
        per_run = (values[keep] for values in self[1:first_per_ping])
        return Runs(
            np.r_[0, sizes[keep].cumsum()], *per_run, *(values[kept] for values in self[first_per_ping:])
        )


@njit(cache=True)
def cut_runs(
    placed: Placement, ping_times_s: np.ndarray, is_latest: np.ndarray, ends: np.ndarray, limits: Limits
) -> Runs:
    """Every placed ping, in its run. `is_latest` marks the last ping of each spell."""
    pings = np.flatnonzero(placed.path != NONE)
    time_s, along_m, is_first = ping_times_s[pings], placed.along_m[pings], placed.starts_run[pings]
    is_parked = _cut_where_parked(time_s, along_m, is_first, limits.max_wait_s)
    firsts = np.flatnonzero(is_first)
    starts = np.append(firsts, len(pings))
    paths, is_open = placed.path[pings[firsts]].astype(np.int64), is_latest[pings[starts[1:] - 1]]
    is_layover = np.ones(len(pings), np.bool_)
    for run, path in enumerate(paths):
        first, end = starts[run], starts[run + 1]
        departs, arrives = _driving_part(
            time_s[first:end], along_m[first:end], ends[path], is_open[run], limits
        )
        is_layover[first + departs : first + arrives] = False
    gaps = _find_gaps(pings, time_s, limits.max_gap_s)
    return Runs(starts, paths, is_parked[firsts], is_open, pings, time_s, along_m, is_layover, gaps)


@njit(cache=True)
def next_stops(runs: Runs, stops_m: Lists) -> np.ndarray:
    """The index in its pattern of the stop ahead of each ping, until the bus has left it."""
    ahead = np.empty(len(runs.pings), np.int64)
    for run, path in enumerate(runs.paths):
        stop, last_stop = stops_m.starts[path], stops_m.starts[path + 1] - 1
        for i in range(runs.starts[run], runs.starts[run + 1]):
            while stop < last_stop and stops_m.values[stop] + AT_STOP_M < runs.along_m[i]:
                stop += 1
            ahead[i] = stop - stops_m.starts[path]
    return ahead


@njit(cache=True)
def reported_trips(runs: Runs, ping_trips: np.ndarray, trip_paths: np.ndarray) -> np.ndarray:
    """The trip of its pattern that each run reported over the most ground. Ids lag and lead at terminals."""
    chosen = np.full(len(runs.paths), NONE)
    covered_m = np.zeros(len(trip_paths))
    for run, path in enumerate(runs.paths):
        first, end, most_m = runs.starts[run], runs.starts[run + 1], 0.0
        for i in range(first, end):
            trip = ping_trips[runs.pings[i]]
            if trip != NONE and trip_paths[trip] == path:
                covered_m[trip] += runs.along_m[i] - runs.along_m[max(i - 1, first)]
                if covered_m[trip] >= most_m:
                    chosen[run], most_m = trip, covered_m[trip]
        for i in range(first, end):
            covered_m[ping_trips[runs.pings[i]]] = 0.0
    return chosen


@njit(cache=True)
def _cut_where_parked(
    time_s: np.ndarray, along_m: np.ndarray, is_first: np.ndarray, max_wait_s: float
) -> np.ndarray:
    """The pings in the middle of a stand that is too long. Each begins a run, as does the ping after them."""
    is_parked = np.zeros(len(time_s), np.bool_)
    first = 0
    for end in range(1, len(time_s) + 1):
        if end < len(time_s) and not is_first[end] and along_m[end] <= along_m[first] + AT_STOP_M:
            continue
        if time_s[end - 1] - time_s[first] > max_wait_s:
            for i in range(first + 1, end):
                if time_s[i] - time_s[first] > max_wait_s / 2:
                    is_parked[i], is_first[i] = time_s[end - 1] - time_s[i] > max_wait_s / 2, True
                    if not is_parked[i]:
                        break
        first = end
    return is_parked


@njit(cache=True)
def _driving_part(
    time_s: np.ndarray, along_m: np.ndarray, terminals: np.record, is_open: bool, limits: Limits
) -> tuple[int, int]:
    """The first ping after the wait at the start, and the first of the wait at the end."""
    first_stop_m, last_stop_m = terminals.first_stop_m, terminals.last_stop_m
    reach_m = min(limits.terminal_m, (last_stop_m - first_stop_m) / 4)
    departs = np.searchsorted(along_m, first_stop_m + AT_STOP_M, side="right")
    arrives = np.searchsorted(along_m, last_stop_m - AT_STOP_M)
    # A short turn waits at its own ends, but a run that is still under way has no end yet.
    start_zone_m = max(first_stop_m, along_m[0]) + reach_m
    end_zone_m = (last_stop_m if is_open else min(last_stop_m, along_m[-1])) - reach_m
    since = 0
    for i in range(len(time_s)):
        while along_m[since] < along_m[i] - AT_STOP_M:
            since += 1
        if time_s[i] - time_s[since] >= limits.min_layover_s:
            if along_m[since] <= start_zone_m:
                departs = max(departs, i + 1)
            elif along_m[i] >= end_zone_m:
                arrives = min(arrives, since)
    return departs, max(departs, arrives)


@njit(cache=True)
def _find_gaps(pings: np.ndarray, time_s: np.ndarray, max_gap_s: float) -> np.ndarray:
    gaps = np.zeros(len(pings), np.bool_)
    for i in range(1, len(pings)):
        hop_s, hops = time_s[i] - time_s[i - 1], pings[i] - pings[i - 1]
        gaps[i] = hop_s > max_gap_s or hop_s * (hops - 1) > _DETOUR_S * hops
    return gaps
