"""Groups placed pings into trajectories, and marks their layovers and gaps."""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.arrow import Lists
from bustr_transit.matching.path_index import AT_STOP_M, NONE
from bustr_transit.matching.viterbi import Placement

# A lone bad ping is bridged. Longer off the path than this, the bus was somewhere else.
_DETOUR_S = 35.0


class TrajectoryRules(NamedTuple):
    """The settings of `[matching]` with the same names, in a form that compiled code takes."""

    max_gap_s: float
    max_wait_s: float
    terminal_m: float
    min_layover_s: float


class TrajectoryPings(NamedTuple):
    """Placed pings in one long row, cut up so that trajectory `t` has those from `starts[t]` to the next."""

    starts: np.ndarray
    # One value for each trajectory:
    paths: np.ndarray
    is_parked: np.ndarray
    starts_trace: np.ndarray  # nothing was heard of the bus just before it
    ends_trace: np.ndarray  # nothing is heard of the bus after it, so it may still be under way
    # One value for each ping:
    rows: np.ndarray  # in the input
    time_s: np.ndarray
    along_m: np.ndarray
    is_repeat: np.ndarray  # its position is that of the vehicle's ping before
    is_layover: np.ndarray
    follows_gap: np.ndarray  # a silence or a detour lies between it and the one before

    @property
    def firsts(self) -> np.ndarray:
        """Where each trajectory's first ping is."""
        return self.starts[:-1]

    @property
    def lasts(self) -> np.ndarray:
        """Where each trajectory's last ping is."""
        return self.starts[1:] - 1

    @property
    def sizes(self) -> np.ndarray:
        """How many pings each trajectory has."""
        return np.diff(self.starts)

    def select(self, keep: np.ndarray) -> "TrajectoryPings":
        """Keep the trajectories that a mask marks, with their pings."""
        keep_ping = np.repeat(keep, self.sizes)
        return TrajectoryPings(
            starts=np.r_[0, self.sizes[keep].cumsum()],
            paths=self.paths[keep],
            is_parked=self.is_parked[keep],
            starts_trace=self.starts_trace[keep],
            ends_trace=self.ends_trace[keep],
            rows=self.rows[keep_ping],
            time_s=self.time_s[keep_ping],
            along_m=self.along_m[keep_ping],
            is_repeat=self.is_repeat[keep_ping],
            is_layover=self.is_layover[keep_ping],
            follows_gap=self.follows_gap[keep_ping],
        )


@njit(cache=True)
def cut_trajectories(
    placement: Placement,
    pings: np.ndarray,
    starts_trace: np.ndarray,
    terminals: np.ndarray,
    rules: TrajectoryRules,
) -> TrajectoryPings:
    """Cut the placed pings where the search began a trajectory, and where a bus was parked."""
    rows = np.flatnonzero(placement.path != NONE)
    time_s, along_m = pings["time_s"][rows], placement.along_m[rows]
    is_first = placement.starts_trajectory[rows]
    is_parked = _cut_where_parked(time_s, along_m, is_first, rules.max_wait_s)
    firsts = np.flatnonzero(is_first)
    starts = np.append(firsts, len(rows))
    paths = placement.path[rows[firsts]].astype(np.int64)
    ends_trace = np.append(starts_trace[1:], True)[rows[starts[1:] - 1]]

    is_layover = np.ones(len(rows), np.bool_)
    for trajectory, path in enumerate(paths):
        first, end = starts[trajectory], starts[trajectory + 1]
        departs, arrives = _find_driving_part(
            time_s[first:end], along_m[first:end], terminals[path], ends_trace[trajectory], rules
        )
        is_layover[first + departs : first + arrives] = False
    return TrajectoryPings(
        starts=starts,
        paths=paths,
        is_parked=is_parked[firsts],
        starts_trace=starts_trace[rows[firsts]],
        ends_trace=ends_trace,
        rows=rows,
        time_s=time_s,
        along_m=along_m,
        is_repeat=_mark_repeats(pings, starts_trace, rows),
        is_layover=is_layover,
        follows_gap=_mark_gaps(rows, time_s, rules.max_gap_s),
    )


@njit(cache=True)
def find_next_stops(trajectories: TrajectoryPings, stops_m: Lists) -> np.ndarray:
    """Find the stop ahead of each ping, as an index in its pattern. It is ahead until the bus has left."""
    ahead = np.empty(len(trajectories.rows), np.int64)
    for trajectory, path in enumerate(trajectories.paths):
        stop, last_stop = stops_m.starts[path], stops_m.starts[path + 1] - 1
        for i in range(trajectories.starts[trajectory], trajectories.starts[trajectory + 1]):
            while stop < last_stop and stops_m.values[stop] + AT_STOP_M < trajectories.along_m[i]:
                stop += 1
            ahead[i] = stop - stops_m.starts[path]
    return ahead


@njit(cache=True)
def choose_reported_trips(
    trajectories: TrajectoryPings, ping_trips: np.ndarray, trip_paths: np.ndarray
) -> np.ndarray:
    """Choose the trip of its own pattern that each trajectory reported over the most ground, or NONE.

    A trajectory may report several, since drivers change the id early or late at terminals.
    """
    rows, along_m = trajectories.rows, trajectories.along_m
    chosen = np.full(len(trajectories.paths), NONE)
    covered_m = np.zeros(len(trip_paths))
    for trajectory, path in enumerate(trajectories.paths):
        first, end, most_m = trajectories.starts[trajectory], trajectories.starts[trajectory + 1], 0.0
        for i in range(first, end):
            trip = ping_trips[rows[i]]
            if trip != NONE and trip_paths[trip] == path:
                covered_m[trip] += along_m[i] - along_m[max(i - 1, first)]
                if covered_m[trip] >= most_m:
                    chosen[trajectory], most_m = trip, covered_m[trip]
        for i in range(first, end):  # clear the tally for the next trajectory
            covered_m[ping_trips[rows[i]]] = 0.0
    return chosen


@njit(cache=True)
def _cut_where_parked(
    time_s: np.ndarray, along_m: np.ndarray, is_first: np.ndarray, max_wait_s: float
) -> np.ndarray:
    """Mark the pings in the middle of a stand that is too long, and cut there by changing `is_first`.

    With a limit of 30 minutes, the stand's first 15 stay with the trajectory before and its last 15 begin a
    new one. Each ping between is parked, and is a trajectory of its own.
    """
    is_parked = np.zeros(len(time_s), np.bool_)
    first = 0  # of the stand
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
def _find_driving_part(
    time_s: np.ndarray, along_m: np.ndarray, terminals: np.record, ends_trace: bool, rules: TrajectoryRules
) -> tuple[int, int]:
    """Return the first ping after the layover at the start, and the first of the layover at the end."""
    first_stop_m, last_stop_m = terminals.first_stop_m, terminals.last_stop_m
    reach_m = min(rules.terminal_m, (last_stop_m - first_stop_m) / 4)
    departs = np.searchsorted(along_m, first_stop_m + AT_STOP_M, side="right")
    arrives = np.searchsorted(along_m, last_stop_m - AT_STOP_M)
    # A short turn waits at its own ends, but a trajectory that may still be under way has no end yet.
    start_zone_m = max(first_stop_m, along_m[0]) + reach_m
    end_zone_m = (last_stop_m if ends_trace else min(last_stop_m, along_m[-1])) - reach_m
    since = 0  # the first ping at the place of ping `i`
    for i in range(len(time_s)):
        while along_m[since] < along_m[i] - AT_STOP_M:
            since += 1
        if time_s[i] - time_s[since] >= rules.min_layover_s:
            if along_m[since] <= start_zone_m:
                departs = max(departs, i + 1)
            elif along_m[i] >= end_zone_m:
                arrives = min(arrives, since)
    return departs, max(departs, arrives)


@njit(cache=True)
def _mark_repeats(pings: np.ndarray, starts_trace: np.ndarray, rows: np.ndarray) -> np.ndarray:
    is_repeat = np.zeros(len(rows), np.bool_)
    for i, row in enumerate(rows):
        if not starts_trace[row]:
            is_repeat[i] = pings[row].x == pings[row - 1].x and pings[row].y == pings[row - 1].y
    return is_repeat


@njit(cache=True)
def _mark_gaps(rows: np.ndarray, time_s: np.ndarray, max_gap_s: float) -> np.ndarray:
    """Mark the placed pings that follow a long silence, or a detour.

    If 60 s pass with two pings skipped between, the bus was off its path for two hops of three: 40 s.
    """
    follows_gap = np.zeros(len(rows), np.bool_)
    for i in range(1, len(rows)):
        elapsed_s, hops = time_s[i] - time_s[i - 1], rows[i] - rows[i - 1]
        follows_gap[i] = elapsed_s > max_gap_s or elapsed_s * (hops - 1) > _DETOUR_S * hops
    return follows_gap
