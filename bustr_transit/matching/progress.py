"""When a run passed each segment and stop, interpolated between its reports."""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.matching.path_index import AT_STOP_M, Lists
from bustr_transit.matching.runs import Limits, Runs

# A town bus that is moving. It tells a stale position, which a leap follows, from a real stand.
_CRUISE_MPS = 8.0
# The same with its stops and lights. What this leaves of a hop to or from a terminal is layover.
_SERVICE_MPS = 6.0
# Between pings further apart, a bus could have stopped unseen.
_DWELL_VISIBLE_S = 60.0
_MOST_BRAKING_S = 15.0
_ROUNDING_M = 0.01

TRAVERSAL = np.dtype(
    [("run", np.int64), ("segment", np.int64)]
    + [(name, np.float64) for name in ("enter_s", "duration_s", "length_m", "known_s")]
)
# `stop` is a place in the atlas's stops. A time that is unknown is NaN.
VISIT = np.dtype(
    [("run", np.int64), ("stop", np.int64)]
    + [(name, np.float64) for name in ("arrival_s", "departure_s", "dwell_s", "known_s")]
)


class Progress(NamedTuple):
    """Each run's distance against time, as points `starts[r]` up to `starts[r + 1]` joined by lines."""

    starts: np.ndarray
    paths: np.ndarray
    time_s: np.ndarray
    along_m: np.ndarray
    is_layover: np.ndarray
    follows_gap: np.ndarray


@njit(cache=True)
def progress_of(
    runs: Runs,
    fixes: np.ndarray,
    starts_spell: np.ndarray,
    is_repeat: np.ndarray,
    ends: np.ndarray,
    limits: Limits,
) -> Progress:
    """A run's pings, and the ping on either side if that shows the bus at the run's terminal."""
    size = len(runs.pings) + 2 * len(runs.paths)
    starts, time_s, along_m = np.zeros_like(runs.starts), np.empty(size), np.empty(size)
    is_layover, follows_gap = np.ones(size, np.bool_), np.zeros(size, np.bool_)
    count = 0
    for run, path in enumerate(runs.paths):
        first, last, terminals = runs.starts[run], runs.starts[run + 1] - 1, ends[path]
        ping, missing_m = runs.pings[first], runs.along_m[first] - terminals.first_stop_m
        if not (starts_spell[ping] or runs.is_layover[first]) and _is_at_terminal(
            fixes[ping - 1], fixes[ping], terminals.first_point, missing_m, limits
        ):
            time_s[count], along_m[count] = fixes[ping - 1].time_s, terminals.first_stop_m
            count += 1
        fresh = count
        for i in range(first, last + 1):
            time_s[count], along_m[count] = runs.time_s[i], runs.along_m[i]
            is_layover[count], follows_gap[count] = runs.is_layover[i], runs.follows_gap[i] and i > first
            if not is_repeat[runs.pings[i]]:
                # A repeated position counts as a stand only for the time that the next hop leaves over.
                left_s = max(time_s[fresh], time_s[count] - (along_m[count] - along_m[fresh]) / _CRUISE_MPS)
                for repeat in range(fresh + 1, count):
                    time_s[repeat] = min(time_s[repeat], left_s)
                fresh = count
            count += 1
        ping, missing_m = runs.pings[last], terminals.last_stop_m - runs.along_m[last]
        if not (runs.is_open[run] or runs.is_layover[last]) and _is_at_terminal(
            fixes[ping + 1], fixes[ping], terminals.last_point, missing_m, limits
        ):
            time_s[count], along_m[count] = fixes[ping + 1].time_s, terminals.last_stop_m
            count += 1
        starts[run + 1] = count
    return Progress(starts, runs.paths, time_s, along_m, is_layover, follows_gap)


@njit(cache=True)
def _is_at_terminal(
    beside: np.record, own: np.record, terminal: np.ndarray, missing_m: float, limits: Limits
) -> bool:
    """Whether the ping beside a run's own is at the terminal, with the missing path driven between them."""
    hop_s, hop_m = abs(own.time_s - beside.time_s), np.hypot(own.x - beside.x, own.y - beside.y)
    is_near = np.hypot(beside.x - terminal[0], beside.y - terminal[1]) <= limits.terminal_m
    return is_near and hop_s <= limits.max_gap_s and missing_m <= 2 * hop_m + limits.terminal_m


@njit(cache=True, error_model="numpy")
def find_traversals(progress: Progress, segment_ends_m: Lists, max_speed_mps: float) -> np.ndarray:
    """A segment runs from first reaching its start to first reaching its end, so it holds its stops."""
    starts, ends_m = segment_ends_m
    time_s, along_m = progress.time_s, progress.along_m
    found = np.empty((starts[progress.paths + 1] - starts[progress.paths]).sum(), TRAVERSAL)
    count = 0
    for run, path in enumerate(progress.paths):
        first, segment, from_m = progress.starts[run], starts[path], 0.0
        enter_s = time_s[first] if along_m[first] <= _ROUNDING_M else np.nan
        for i in range(first + 1, progress.starts[run + 1]):
            is_driven = not (progress.follows_gap[i] or progress.is_layover[i] or progress.is_layover[i - 1])
            if not is_driven:
                enter_s = np.nan
            while segment < starts[path + 1] and ends_m[segment] <= along_m[i] + _ROUNDING_M:
                to_m, leave_s = ends_m[segment], np.nan
                if is_driven and to_m >= along_m[i - 1] - _ROUNDING_M:
                    leave_s = _time_at(time_s[i - 1], time_s[i], along_m[i - 1], along_m[i], to_m)
                if 0 < to_m - from_m <= (leave_s - enter_s) * max_speed_mps:
                    row = found[count]
                    row.run, row.segment, row.length_m = run, segment, to_m - from_m
                    row.enter_s, row.duration_s, row.known_s = enter_s, leave_s - enter_s, time_s[i]
                    count += 1
                segment, from_m, enter_s = segment + 1, to_m, leave_s
    return found[:count]


@njit(cache=True, error_model="numpy")
def find_visits(progress: Progress, stops_m: Lists) -> np.ndarray:
    """The stops that each run was seen at, or passed between two pings."""
    starts, along_m = stops_m
    found = np.empty((starts[progress.paths + 1] - starts[progress.paths]).sum(), VISIT)
    count = 0
    for run, path in enumerate(progress.paths):
        first, end = progress.starts[run], progress.starts[run + 1]
        first_stop, last_stop = starts[path], starts[path + 1] - 1
        reached, free_s = first, -np.inf
        for stop in range(first_stop, last_stop + 1):
            from_m, to_m = _zone_m(progress, first, end, along_m, stop, first_stop, last_stop)
            while reached < end and progress.along_m[reached] < from_m:
                reached += 1
            left = reached
            while left < end and progress.along_m[left] <= to_m:
                left += 1
            if left == first or reached == end:
                continue
            arrival_s = departure_s = dwell_s = np.nan
            if stop > first_stop and reached > first and not progress.follows_gap[reached]:
                arrival_s = max(
                    _passing_s(progress, reached, along_m[stop], -1 if left > reached else 0), free_s
                )
            if stop < last_stop and left < end and not progress.follows_gap[left]:
                departure_s = _passing_s(progress, left, along_m[stop], 1 if left > reached else 0)
                departure_s = max(departure_s, free_s if np.isnan(arrival_s) else arrival_s)
                if left > reached or progress.time_s[left] - progress.time_s[left - 1] <= _DWELL_VISIBLE_S:
                    dwell_s = departure_s - arrival_s
            if not (np.isnan(arrival_s) and np.isnan(departure_s)):
                row = found[count]
                row.run, row.stop = run, stop
                row.arrival_s, row.departure_s, row.dwell_s = arrival_s, departure_s, dwell_s
                row.known_s = progress.time_s[reached if np.isnan(departure_s) else left]
                free_s = arrival_s if np.isnan(departure_s) else departure_s
                count += 1
    return found[:count]


@njit(cache=True, forceinline=True)
def _zone_m(
    progress: Progress, first: int, end: int, stops_m: np.ndarray, stop: int, first_stop: int, last_stop: int
) -> tuple[float, float]:
    """Where a ping is at the stop. A terminal takes in a layover beside it, short of the next stop."""
    at_m = stops_m[stop]
    behind_m = (at_m - stops_m[stop - 1]) / 2 if stop > first_stop else np.inf
    ahead_m = (stops_m[stop + 1] - at_m) / 2 if stop < last_stop else np.inf
    from_m, to_m = at_m - min(AT_STOP_M, behind_m), at_m + min(AT_STOP_M, ahead_m)
    if stop == first_stop:
        from_m, i = -np.inf, first
        while i < end and progress.is_layover[i] and progress.along_m[i] < at_m + 2 * ahead_m - AT_STOP_M:
            to_m, i = max(to_m, progress.along_m[i]), i + 1
    if stop == last_stop:
        to_m, i = np.inf, end - 1
        while i >= first and progress.is_layover[i] and progress.along_m[i] > at_m - 2 * behind_m + AT_STOP_M:
            from_m, i = min(from_m, progress.along_m[i]), i - 1
    return from_m, to_m


@njit(cache=True, error_model="numpy", forceinline=True)
def _passing_s(progress: Progress, i: int, at_m: float, side: int) -> float:
    """When the hop to point `i` passes a stop. `side` is -1 if it ends standing there, 1 if it starts so."""
    from_s, to_s = progress.time_s[i - 1], progress.time_s[i]
    from_m, to_m = progress.along_m[i - 1], progress.along_m[i]
    steady_s = _time_at(from_s, to_s, from_m, to_m, at_m)
    # The hop's time and distance on the driving side of the stop.
    span_s = steady_s - from_s if side < 0 else to_s - steady_s
    span_m = min(at_m, to_m) - from_m if side < 0 else to_m - max(at_m, from_m)
    if progress.is_layover[i if side < 0 else i - 1]:
        return steady_s + side * max(span_s - span_m / _SERVICE_MPS, 0.0)
    # Time that driving does not explain was as likely spent at the stop as not.
    return steady_s + side * min(max(span_s - span_m / _CRUISE_MPS, 0.0) / 2, _MOST_BRAKING_S)


@njit(cache=True, error_model="numpy", forceinline=True)
def _time_at(from_s: float, to_s: float, from_m: float, to_m: float, at_m: float) -> float:
    share = (at_m - from_m) / (to_m - from_m) if to_m > from_m else 0.0
    return from_s + (to_s - from_s) * min(max(share, 0.0), 1.0)
