"""When each trajectory passed each segment and stop, read off its time-distance curve."""

import numpy as np
from numba import njit

from bustr_transit.arrow import Lists
from bustr_transit.matching.curves import CRUISE_MPS, CurvePoints, TimeDistanceCurves
from bustr_transit.matching.path_index import AT_STOP_M

# The speed of a town bus with its stops and lights. What it leaves over of a hop at a terminal is layover.
_SERVICE_MPS = 6.0
# Between pings further apart, a bus could have stopped unseen.
_DWELL_VISIBLE_S = 60.0
_MOST_BRAKING_S = 15.0
_ROUNDING_M = 0.01
# How a hop meets a stop. Each is also the sign by which time spent standing shifts the moment of passing.
_ARRIVING, _PASSING, _LEAVING = -1, 0, 1

# One trajectory's drive along one whole segment, which is a row of `PathIndex.segment_ids`.
TRAVERSAL = np.dtype(
    [("trajectory", np.int64), ("segment", np.int64)]
    + [(name, np.float64) for name in ("enter_s", "duration_s", "length_m", "known_s")]
)
# One trajectory's call at one stop, which is a row of `PathIndex.stop_ids`. An unknown time is NaN.
VISIT = np.dtype(
    [("trajectory", np.int64), ("stop", np.int64)]
    + [(name, np.float64) for name in ("arrival_s", "departure_s", "dwell_s", "known_s")]
)

_inlined = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)


@njit(cache=True, error_model="numpy")
def find_traversals(curves: TimeDistanceCurves, segment_ends_m: Lists, max_speed_mps: float) -> np.ndarray:
    """Time each segment that a trajectory drove whole, with no gap or layover, as a TRAVERSAL.

    The time runs from first reaching the segment's start to first reaching its end, so it includes dwell.
    """
    starts, ends_m = segment_ends_m
    found = np.empty((starts[curves.paths + 1] - starts[curves.paths]).sum(), TRAVERSAL)
    count = 0
    for trajectory, path in enumerate(curves.paths):
        curve = _slice_curve(curves, trajectory)
        segment, from_m = starts[path], 0.0
        enter_s = curve.time_s[0] if curve.along_m[0] <= _ROUNDING_M else np.nan
        for i in range(1, len(curve.time_s)):
            is_driven = not (curve.follows_gap[i] or curve.is_layover[i] or curve.is_layover[i - 1])
            if not is_driven:
                enter_s = np.nan
            while segment < starts[path + 1] and ends_m[segment] <= curve.along_m[i] + _ROUNDING_M:
                to_m, leave_s = ends_m[segment], np.nan
                if is_driven and to_m >= curve.along_m[i - 1] - _ROUNDING_M:
                    leave_s = _interpolate_s(curve, i, to_m)
                if 0 < to_m - from_m <= (leave_s - enter_s) * max_speed_mps:  # false if a time is NaN
                    row = found[count]
                    row.trajectory, row.segment, row.length_m = trajectory, segment, to_m - from_m
                    row.enter_s, row.duration_s, row.known_s = enter_s, leave_s - enter_s, curve.time_s[i]
                    count += 1
                segment, from_m, enter_s = segment + 1, to_m, leave_s
    return found[:count]


@njit(cache=True, error_model="numpy")
def find_visits(curves: TimeDistanceCurves, stops_m: Lists) -> np.ndarray:
    """Time each stop that a trajectory was seen at, or passed between two pings, as a VISIT."""
    starts = stops_m.starts
    found = np.empty((starts[curves.paths + 1] - starts[curves.paths]).sum(), VISIT)
    count = 0
    for trajectory, path in enumerate(curves.paths):
        path_stops_m = stops_m.values[starts[path] : starts[path + 1]]
        added = _visit_stops(_slice_curve(curves, trajectory), path_stops_m, found[count:])
        for visit in found[count : count + added]:
            visit.trajectory, visit.stop = trajectory, starts[path] + visit.stop
        count += added
    return found[:count]


@njit(cache=True, forceinline=True)
def _slice_curve(curves: TimeDistanceCurves, trajectory: int) -> CurvePoints:
    points, own = curves.points, slice(curves.starts[trajectory], curves.starts[trajectory + 1])
    return CurvePoints(
        points.time_s[own], points.along_m[own], points.is_layover[own], points.follows_gap[own]
    )


@_inlined
def _visit_stops(curve: CurvePoints, stops_m: np.ndarray, visits: np.ndarray) -> int:
    """Fill `visits` from one curve, numbering its path's stops from 0, and return how many there are.

    Points `reached` up to `left` are at the stop. With points at 400, 490, 510 and 600 m and a stop at 500 m,
    `reached` is 1 and `left` is 3. If the two are equal, the bus passed the stop on the hop to that point.
    """
    size, count, reached = len(curve.time_s), 0, 0
    earliest_s = -np.inf  # no visit begins before the last has ended
    for stop in range(len(stops_m)):
        from_m, to_m = _find_zone_m(curve, stops_m, stop)
        while reached < size and curve.along_m[reached] < from_m:
            reached += 1
        left = reached
        while left < size and curve.along_m[left] <= to_m:
            left += 1
        if left == 0 or reached == size:  # the curve begins after the stop, or ends before it
            continue
        was_seen = left > reached
        arrival_s = departure_s = dwell_s = np.nan
        if stop > 0 and reached > 0 and not curve.follows_gap[reached]:
            arrival_s = _time_passing_s(curve, reached, stops_m[stop], _ARRIVING if was_seen else _PASSING)
            arrival_s = earliest_s = max(arrival_s, earliest_s)
        if stop < len(stops_m) - 1 and left < size and not curve.follows_gap[left]:
            departure_s = _time_passing_s(curve, left, stops_m[stop], _LEAVING if was_seen else _PASSING)
            departure_s = earliest_s = max(departure_s, earliest_s)
            if was_seen or curve.time_s[left] - curve.time_s[left - 1] <= _DWELL_VISIBLE_S:
                dwell_s = departure_s - arrival_s
        if not (np.isnan(arrival_s) and np.isnan(departure_s)):
            visit = visits[count]
            visit.stop, visit.known_s = stop, curve.time_s[reached if np.isnan(departure_s) else left]
            visit.arrival_s, visit.departure_s, visit.dwell_s = arrival_s, departure_s, dwell_s
            count += 1
    return count


@_inlined
def _find_zone_m(curve: CurvePoints, stops_m: np.ndarray, stop: int) -> tuple[float, float]:
    """Return the stretch of path in which a point counts as at a stop.

    It reaches at most halfway to the stop on either side. A terminal's zone also takes in the path beyond the
    terminal, and any layover between it and the neighbouring stop.
    """
    at_m, last_stop, size = stops_m[stop], len(stops_m) - 1, len(curve.time_s)
    behind_m = at_m - stops_m[stop - 1] if stop > 0 else np.inf
    ahead_m = stops_m[stop + 1] - at_m if stop < last_stop else np.inf
    from_m, to_m = at_m - min(AT_STOP_M, behind_m / 2), at_m + min(AT_STOP_M, ahead_m / 2)
    if stop == 0:
        from_m, i = -np.inf, 0
        while i < size and curve.is_layover[i] and curve.along_m[i] < at_m + ahead_m - AT_STOP_M:
            to_m, i = max(to_m, curve.along_m[i]), i + 1
    if stop == last_stop:
        to_m, i = np.inf, size - 1
        while i >= 0 and curve.is_layover[i] and curve.along_m[i] > at_m - behind_m + AT_STOP_M:
            from_m, i = min(from_m, curve.along_m[i]), i - 1
    return from_m, to_m


@_inlined
def _time_passing_s(curve: CurvePoints, i: int, at_m: float, manner: int) -> float:
    """Return when the hop to point `i` is at a stop. `manner` is _ARRIVING, _PASSING or _LEAVING."""
    steady_s = _interpolate_s(curve, i, at_m)
    from_m, to_m = curve.along_m[i - 1], curve.along_m[i]
    # The hop's time and distance on the driving side of the stop, and its point on the standing side.
    if manner == _ARRIVING:
        span_s, span_m, standing = steady_s - curve.time_s[i - 1], min(at_m, to_m) - from_m, i
    else:
        span_s, span_m, standing = curve.time_s[i] - steady_s, to_m - max(at_m, from_m), i - 1
    if curve.is_layover[standing]:
        return steady_s + manner * max(span_s - span_m / _SERVICE_MPS, 0.0)
    # Time that driving does not explain was as likely spent at the stop as not.
    return steady_s + manner * min(max(span_s - span_m / CRUISE_MPS, 0.0) / 2, _MOST_BRAKING_S)


@_inlined
def _interpolate_s(curve: CurvePoints, i: int, at_m: float) -> float:
    """Return when the hop to point `i` is at a distance, if its speed is steady."""
    from_s, from_m, to_m = curve.time_s[i - 1], curve.along_m[i - 1], curve.along_m[i]
    share = (at_m - from_m) / (to_m - from_m) if to_m > from_m else 0.0
    return from_s + (curve.time_s[i] - from_s) * min(max(share, 0.0), 1.0)
