"""From placed pings to runs that are worth keeping, with their layovers marked."""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.matching.atlas import NONE, Lists
from bustr_transit.matching.viterbi import Placement

# A standing bus's position wanders by this much, and a bus this close to a stop is at it.
AT_STOP_M = 30.0
# A lone bad fix is bridged. Longer off the path than this, the bus was somewhere else.
_DETOUR_S = 35.0


class Limits(NamedTuple):
    """The fields of `Matching` with the same names, in a form that compiled code takes."""

    max_speed_mps: float
    min_run_m: float
    max_gap_s: float
    max_wait_s: float
    terminal_m: float
    min_layover_s: float


class Runs(NamedTuple):
    """Run `r` is the pings `pings[starts[r] : starts[r + 1]]`. The last four fields align with `pings`."""

    starts: np.ndarray
    paths: np.ndarray
    pings: np.ndarray
    time_s: np.ndarray
    along_m: np.ndarray
    is_layover: np.ndarray
    follows_gap: np.ndarray  # a silence or a detour lies between it and the one before


@njit(cache=True)
def cut_runs(
    placed: Placement, fixes: np.ndarray, is_latest: np.ndarray, stops_m: Lists, limits: Limits
) -> tuple[Runs, np.ndarray]:
    """The runs, and which pings are of a parked bus. `is_latest` marks each vehicle's last ping."""
    pings = np.flatnonzero(placed.path != NONE)
    time_s, along_m = fixes["time_s"][pings], placed.along_m[pings]
    is_parked = np.zeros(len(fixes), np.bool_)
    is_first = placed.starts_run[pings]
    _mark_parked(pings, time_s, along_m, is_first, is_parked, limits.max_wait_s)

    is_layover = np.zeros(len(pings), np.bool_)
    is_kept = np.zeros(len(pings), np.bool_)
    starts, paths = [0], []
    bounds = np.append(np.flatnonzero(is_first), len(pings))
    for run in range(len(bounds) - 1):
        first, end = bounds[run], bounds[run + 1]
        latest, path = pings[end - 1], placed.path[pings[first]]
        if is_parked[pings[first]]:
            continue
        first_stop_m = stops_m.values[stops_m.starts[path]]
        last_stop_m = stops_m.values[stops_m.starts[path + 1] - 1]
        advance_m = along_m[end - 1] - along_m[first]
        has_run = advance_m > 0 and advance_m >= min(limits.min_run_m, (last_stop_m - first_stop_m) / 2)
        # A bus that has just begun the trip that it reports needs no more proof.
        is_starting = is_latest[latest] and fixes[latest].reported_path == path
        if has_run or (is_starting and along_m[first] < first_stop_m + limits.terminal_m):
            departs, arrives = _driving_part(
                time_s[first:end], along_m[first:end], first_stop_m, last_stop_m, is_latest[latest], limits
            )
            is_layover[first : first + departs] = True
            is_layover[first + arrives : end] = True
            is_kept[first:end] = True
            starts.append(starts[-1] + end - first)
            paths.append(np.int64(path))

    kept = np.flatnonzero(is_kept)
    pings, time_s = pings[kept], time_s[kept]
    gaps = _find_gaps(pings, time_s, limits.max_gap_s)
    return Runs(
        np.array(starts), np.array(paths), pings, time_s, along_m[kept], is_layover[kept], gaps
    ), is_parked


@njit(cache=True)
def next_stops(runs: Runs, stops_m: Lists) -> np.ndarray:
    """The index in its pattern of the stop ahead of each ping. At the end, that is the last stop."""
    ahead = np.empty(len(runs.pings), np.int64)
    for run, path in enumerate(runs.paths):
        stop, last_stop = stops_m.starts[path], stops_m.starts[path + 1] - 1
        for i in range(runs.starts[run], runs.starts[run + 1]):
            while stop < last_stop and stops_m.values[stop] < runs.along_m[i]:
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
def _mark_parked(
    pings: np.ndarray,
    time_s: np.ndarray,
    along_m: np.ndarray,
    is_first: np.ndarray,
    is_parked: np.ndarray,
    max_wait_s: float,
) -> None:
    """Cut a run where the bus stands too long. Half of `max_wait_s` at each end of the stand stays a wait."""
    first = 0
    for end in range(1, len(pings) + 1):
        if end < len(pings) and not is_first[end] and along_m[end] <= along_m[first] + AT_STOP_M:
            continue
        if time_s[end - 1] - time_s[first] > max_wait_s:
            for i in range(first + 1, end):
                if time_s[i] - time_s[first] > max_wait_s / 2:
                    is_parked[pings[i]] = time_s[end - 1] - time_s[i] > max_wait_s / 2
                    is_first[i] = True
                    if not is_parked[pings[i]]:
                        break
        first = end


@njit(cache=True)
def _driving_part(
    time_s: np.ndarray,
    along_m: np.ndarray,
    first_stop_m: float,
    last_stop_m: float,
    is_open: bool,
    limits: Limits,
) -> tuple[int, int]:
    """The first ping after the wait at the start, and the first of the wait at the end."""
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
