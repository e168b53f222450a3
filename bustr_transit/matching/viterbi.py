"""The Viterbi search that explains a vehicle's pings as trajectories along paths, at the least cost.

A hypothesis says that the bus is at some place on some path. At each ping, a hypothesis either moves forward
to one of the ping's candidate places or skips the ping. A candidate may also start a new trajectory, from the
cheapest explanation in which the bus is between trajectories (the idle one). So one pass chooses the
patterns, cuts the trajectories and drops the outliers.

The costs share this file with the search because Numba's cache notices only changes to a function's own file.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.matching.grid import CANDIDATE, JITTER_M, Grid, find_candidates
from bustr_transit.matching.path_index import AT_STOP_M, NONE
from bustr_transit.matching.weights import UNIT_S

# Costs per unit of a ping's weight.
_SKIP = 4.0
_SKIP_OLD = 2.6  # a suspect that is on the path but out of reach, as old positions are
_AT_TOLERANCE = 2.5  # below _SKIP, so a ping within tolerance is worth matching
_OFF_REPORTED_PATH = 1.0  # the ping names a trip, and is put on another path than that trip's
_RETURNING = 1.2  # the bus goes back towards its first stop, from a layover down the road
_RACING = 2.5  # the most for a fast hop to or from a suspect ping; also below _SKIP
_WAIT_AT_END, _WAIT_AT_START = 0.2, 0.1  # a layover goes to the next trajectory, but the arrival does not

# Costs per trajectory. Changing pattern halfway must outweigh the small differences between two shapes.
_START, _START_MIDWAY, _END_MIDWAY = 3.0, 12.0, 10.0
_NOT_SCHEDULED = 20.0  # no trip of the pattern is due within about an hour
_PAST_LAYOVER = 8.0  # carrying on, though the bus reports another trip after a wait that no ping saw
_GOING_BACK = 30.0  # starting again behind the place just reached, which is how old positions look
_LEAP = 2.0  # a hop above the highest speed, which takes a stale position to explain
_RAREST_PATTERN = 1.0  # settles a tie for the pattern with the most trips
# A trace may begin or end in the middle of a trip, so there it pays only this share of starting or ending.
_TRACE_END_SHARE = 0.2

_AT_TERMINAL_M, _NEAR_TERMINAL_M = 150.0, 600.0  # midway costs begin after the first, and grow over the next
_FREE_OFFSET = 0.3  # this share of the tolerance is lane width and GPS noise, and says nothing
_GOING_BACK_S = 300.0  # after this long, a bus may really have gone back, by other streets
_STALE_S = 30.0  # a position may be this much older than its time
_SLOW_MPS, _UNSEEN_WAIT_S = 4.0, 60.0  # a hop that took this much longer than a slow drive holds a wait
_USUAL_MPS = 8.0  # of a town bus that is moving; only a faster hop counts as racing
_AWAY_PINGS = 3  # this many in a row off the path are more likely a drive than a fault
_MOST_CANDIDATES = 512  # per ping; hypotheses have twice the room
_OUT_OF_ROOM = -2  # in place of a step's number

# A place on a path, the cost of the best way there, and that way's last `step` and last matched `ping`.
# `return_cost` is that of turning back to the first stop from there. It is infinite unless the bus has yet to
# set off, has rested, or has driven elsewhere. `away_count` is how many pings in a row were off the path.
# Two fields last for one ping: the cost of its cheapest move, and the next hypothesis on the same path.
_HYPOTHESIS = np.dtype(
    [(name, np.float64) for name in ("cost", "along_m", "return_cost", "cheapest_move")]
    + [(name, np.int32) for name in ("path", "step", "ping", "away_count", "next_on_path")],
    align=True,
)
# A ping put at a place, with a pointer to the `previous` step. The answer is read back along those pointers.
_STEP = np.dtype(
    [("along_m", np.float64), ("offset_m", np.float32)]
    + [(name, np.int32) for name in ("ping", "path", "previous", "starts_trajectory")],
    align=True,
)

# For the parts of the search: no call, no reference counting and no check for division by zero.
_inlined = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)


class Placement(NamedTuple):
    """Where the search put each ping."""

    path: np.ndarray  # NONE where the ping was skipped
    along_m: np.ndarray  # the ping's own place, which noise may put behind that of the ping before
    offset_m: np.ndarray
    starts_trajectory: np.ndarray
    follows_detour: np.ndarray  # filled in by `detours`


class SearchInputs(NamedTuple):
    """The map, the timetable and the limits that the search takes as given."""

    grid: Grid
    terminals: np.ndarray  # of each path
    in_service: np.ndarray  # by a ping's hour, then by path
    max_speed_mps: float
    max_wait_s: float
    min_layover_s: float


class _Workspace(NamedTuple):
    """Arrays that every trace reuses, so that the search allocates nothing."""

    steps: np.ndarray
    candidates: np.ndarray
    hypotheses: np.ndarray  # two rows, which take turns to hold those before a ping and those after it
    first_on_path: np.ndarray  # for each path, the head of its list of hypotheses


class _Explanation(NamedTuple):
    """One way to explain the pings so far."""

    cost: float
    last_step: int


class _Observation(NamedTuple):
    """The ping that the search has come to."""

    trace: np.ndarray
    number: int  # in the trace
    weight: float
    silence_s: float  # since the ping before


class _Beam(NamedTuple):
    """What the search holds on coming to a ping."""

    alive: np.ndarray  # the hypotheses so far
    following: np.ndarray  # room for those after this ping
    idle: _Explanation
    best_cost: float  # of any explanation, idle or not
    step_count: int


@njit(cache=True)
def place_pings(pings: np.ndarray, trace_starts: np.ndarray, inputs: SearchInputs) -> Placement:
    """Put each ping on a path or on none. Trace `t` is `pings[trace_starts[t] : trace_starts[t + 1]]`."""
    count = len(pings)
    placement = Placement(
        np.full(count, NONE, np.int32),
        np.zeros(count),
        np.zeros(count, np.float32),
        np.zeros(count, np.bool_),
        np.zeros(count, np.bool_),
    )
    work = _Workspace(
        np.empty(64 * _MOST_CANDIDATES, _STEP),
        np.empty(_MOST_CANDIDATES, CANDIDATE),
        np.empty((2, 2 * _MOST_CANDIDATES), _HYPOTHESIS),
        np.full(len(inputs.terminals), NONE, np.int32),
    )
    for trace in range(len(trace_starts) - 1):
        first, end = trace_starts[trace], trace_starts[trace + 1]
        while True:
            last_step = _search(pings[first:end], inputs, work)
            if last_step != _OUT_OF_ROOM:
                break
            more_steps = np.empty(4 * len(work.steps), _STEP)
            work = _Workspace(more_steps, work.candidates, work.hypotheses, work.first_on_path)
        _backtrack(work.steps, last_step, placement, first)
        _place_repeats(pings, placement, first, end)
    return placement


@njit(cache=True, error_model="numpy", _nrt=False)
def _search(trace: np.ndarray, inputs: SearchInputs, work: _Workspace) -> int:
    """Return the last step of a trace's cheapest explanation, or _OUT_OF_ROOM if `work.steps` filled up."""
    row = alive_count = step_count = 0
    idle, best_cost = _Explanation(0.0, NONE), 0.0
    for number in range(len(trace)):
        ping, before = trace[number], trace[max(number - 1, 0)]
        if ping.adds_nothing:
            continue
        if step_count + _MOST_CANDIDATES > len(work.steps):
            return _OUT_OF_ROOM
        seen = _Observation(trace, number, ping.weight, ping.time_s - before.time_s)
        beam = _Beam(
            work.hypotheses[row, :alive_count], work.hypotheses[1 - row], idle, best_cost, step_count
        )
        skip_cost = seen.weight * _SKIP

        _list_by_path(beam.alive, work.first_on_path)
        matched, cheapest = _match_ping(seen, beam, inputs, work)
        _clear_lists(beam.alive, work.first_on_path)

        still_idle = _Explanation(idle.cost + skip_cost, idle.last_step)
        idle = _end_trajectory(beam.following[:matched], inputs.terminals, 1.0, still_idle)
        best_cost = min(cheapest, best_cost + skip_cost)
        alive_count = _skip_ping(seen, beam, matched, idle.cost, inputs)
        row, step_count = 1 - row, step_count + matched
    alive = work.hypotheses[row, :alive_count]
    return _end_trajectory(alive, inputs.terminals, _TRACE_END_SHARE, idle).last_step


@_inlined
def _match_ping(seen: _Observation, beam: _Beam, inputs: SearchInputs, work: _Workspace) -> tuple[int, float]:
    """Add a hypothesis and a step for each of a ping's candidates. Return their number and least cost.

    The route's other paths are tried only when the reported trip's path does not explain the ping well.
    """
    ping = seen.trace[seen.number]
    count, cheapest = 0, np.inf
    for on_reported_path in (True, False):
        if on_reported_path and ping.reported_path == NONE:
            continue
        room = _MOST_CANDIDATES - count
        for found in range(find_candidates(ping, on_reported_path, inputs.grid, work.candidates, room)):
            candidate = work.candidates[found]
            step, new = work.steps[beam.step_count + count], beam.following[count]
            new.cost, source = _reach_candidate(seen, candidate, beam, inputs, work)
            new.path, new.step, new.ping = candidate.path, beam.step_count + count, seen.number
            step.ping, step.path = seen.number, candidate.path
            step.along_m, step.offset_m = candidate.along_m, candidate.offset_m
            _take_step(new, step, source, beam, inputs.terminals[new.path])
            if ping.stood_s >= inputs.min_layover_s and new.along_m < inputs.terminals[new.path].opening_m:
                new.return_cost = min(new.return_cost, _START * inputs.min_layover_s / ping.stood_s)
            count, cheapest = count + 1, min(cheapest, new.cost)
        if cheapest < beam.best_cost + seen.weight * _OFF_REPORTED_PATH:
            break
    return count, cheapest


@_inlined
def _take_step(new: np.record, step: np.record, source: int, beam: _Beam, terminals: np.record) -> None:
    """Link a step to the hypothesis that it comes from (NONE: a start), and say where it leaves the bus."""
    new.along_m, new.return_cost, new.away_count = step.along_m, np.inf, 0
    if source == NONE:
        step.previous, step.starts_trajectory = beam.idle.last_step, True
        if step.along_m < terminals.first_stop_m + 2 * _AT_TERMINAL_M:  # it may only be on its way in
            new.return_cost = 0.0
        return
    old = beam.alive[source]
    step.previous, step.starts_trajectory = old.step, _is_return(old, step)
    if step.starts_trajectory:
        new.return_cost = 0.0
    elif step.along_m <= old.along_m + JITTER_M:  # a ping behind the bus leaves it where it was
        new.along_m, new.return_cost = max(step.along_m, old.along_m), old.return_cost


@_inlined
def _reach_candidate(
    seen: _Observation, candidate: np.record, beam: _Beam, inputs: SearchInputs, work: _Workspace
) -> tuple[float, int]:
    """Return the least cost of being at a candidate, and the hypothesis that moves there (NONE: a start)."""
    reported_path, terminals = seen.trace[seen.number].reported_path, inputs.terminals[candidate.path]
    penalty = seen.weight * _OFF_REPORTED_PATH * (reported_path != NONE and candidate.path != reported_path)
    penalty += seen.weight * _WAIT_AT_START * (candidate.along_m < terminals.first_stop_m + AT_STOP_M)

    cost, source = _price_start(seen, candidate, beam.idle.cost, inputs), NONE
    if beam.idle.last_step != NONE:
        cost += _price_going_back(seen, work.steps[beam.idle.last_step], candidate, terminals)
    number = work.first_on_path[candidate.path]
    while number != NONE:
        old = beam.alive[number]
        if _is_return(old, candidate):
            move = _RETURNING + _price_error(candidate.offset_m, candidate.tolerance_m)
            move = old.return_cost + seen.weight * move
        else:
            move = _price_hop(seen, old, candidate, inputs.max_speed_mps)
        move += seen.weight * _WAIT_AT_END * (old.along_m > terminals.last_stop_m - AT_STOP_M)
        move += _PAST_LAYOVER * _hides_layover(seen, old, candidate)
        old.cheapest_move, old.away_count = min(old.cheapest_move, move + penalty), 0
        if old.cost + move <= cost:
            cost, source = old.cost + move, number
        number = old.next_on_path
    return cost + penalty, source


@_inlined
def _skip_ping(seen: _Observation, beam: _Beam, count: int, idle_cost: float, inputs: SearchInputs) -> int:
    """Append to the `count` new hypotheses each old one that is worth keeping. Return how many there are."""
    skip_cost, is_suspect = seen.weight * _SKIP, seen.trace[seen.number].is_suspect
    for number in range(len(beam.alive)):
        old = beam.alive[number]
        is_old = is_suspect and old.away_count == 0 and old.cheapest_move == np.inf
        old.cost += seen.weight * _SKIP_OLD if is_old else skip_cost
        if (
            (old.cheapest_move > skip_cost or is_suspect)  # or else it has moved on for less, and safely
            and old.cost < idle_cost + _START + _START_MIDWAY  # or else a fresh start would beat it
            and seen.trace[seen.number].time_s - seen.trace[old.ping].time_s <= inputs.max_wait_s
            and count < len(beam.following)
        ):
            if old.away_count >= _AWAY_PINGS and old.along_m < inputs.terminals[old.path].opening_m:
                old.return_cost = min(old.return_cost, _START)
            beam.following[count] = old
            count += 1
    return count


@_inlined
def _end_trajectory(
    hypotheses: np.ndarray, terminals: np.ndarray, share: float, idle: _Explanation
) -> _Explanation:
    """Return the cheapest of `idle` and of ending each hypothesis here, at a `share` of the usual cost."""
    cost, step = idle
    for held in hypotheses:
        short_m = terminals[held.path].last_stop_m - held.along_m
        ended = held.cost + share * _END_MIDWAY * _scale_midway(short_m)
        if ended < cost:
            cost, step = ended, held.step
    return _Explanation(cost, step)


@_inlined
def _list_by_path(hypotheses: np.ndarray, first_on_path: np.ndarray) -> None:
    """Chain the hypotheses into a list for each path, so that a candidate meets only its own path's."""
    for number in range(len(hypotheses)):
        held = hypotheses[number]
        held.next_on_path, first_on_path[held.path] = first_on_path[held.path], number
        held.cheapest_move, held.away_count = np.inf, held.away_count + 1


@_inlined
def _clear_lists(hypotheses: np.ndarray, first_on_path: np.ndarray) -> None:
    for number in range(len(hypotheses)):
        first_on_path[hypotheses[number].path] = NONE


@_inlined
def _backtrack(steps: np.ndarray, number: int, placement: Placement, first: int) -> None:
    """Write the steps that lead to step `number` into `placement`, whose row `first` begins the trace."""
    while number != NONE:
        step = steps[number]
        row = first + step.ping
        placement.path[row], placement.starts_trajectory[row] = step.path, step.starts_trajectory
        placement.along_m[row], placement.offset_m[row] = step.along_m, step.offset_m
        number = step.previous


@_inlined
def _place_repeats(pings: np.ndarray, placement: Placement, first: int, end: int) -> None:
    """Give each repeat, which the search passed over, the place of the ping before it."""
    for row in range(first + 1, end):
        if pings[row].adds_nothing:
            placement.path[row] = placement.path[row - 1]
            placement.along_m[row] = placement.along_m[row - 1]
            placement.offset_m[row] = placement.offset_m[row - 1]


@_inlined
def _price_start(seen: _Observation, candidate: np.record, idle_cost: float, inputs: SearchInputs) -> float:
    """Return the total cost of starting at a candidate. The reported trip may start anywhere, at any hour."""
    ping, terminals = seen.trace[seen.number], inputs.terminals[candidate.path]
    start, unscheduled = _START + _RAREST_PATTERN * terminals.rarity, 0.0
    if candidate.path != ping.reported_path:
        start += _START_MIDWAY * _scale_midway(candidate.along_m - terminals.first_stop_m)
        unscheduled = _NOT_SCHEDULED * (not inputs.in_service[ping.hour, candidate.path])
    cost = idle_cost + start * (1.0 if seen.number else _TRACE_END_SHARE) + unscheduled
    return cost + seen.weight * _price_error(candidate.offset_m, candidate.tolerance_m)


@_inlined
def _price_going_back(
    seen: _Observation, ended: np.record, candidate: np.record, terminals: np.record
) -> float:
    """Return the extra cost of starting at a candidate, given the step at which the last trajectory ended.

    There is none at the first stop, nor on a loop if going on round is the shorter way there.
    """
    back_m = ended.along_m - candidate.along_m
    if ended.path != candidate.path or back_m <= 0 or ended.starts_trajectory:
        return 0.0
    first, last = terminals.first_point, terminals.last_point
    lap_m = terminals.last_stop_m - terminals.first_stop_m + abs(first[0] - last[0]) + abs(first[1] - last[1])
    if back_m > lap_m / 2 or seen.trace[seen.number].time_s - seen.trace[ended.ping].time_s > _GOING_BACK_S:
        return 0.0
    return _GOING_BACK * _scale_midway(candidate.along_m - terminals.first_stop_m)


@_inlined
def _is_return(old: np.record, candidate: np.record) -> bool:
    """Tell whether a move takes a bus back from its layover. Each such move starts the trajectory anew."""
    return old.return_cost < np.inf and candidate.along_m < old.along_m - 2 * JITTER_M


@_inlined
def _price_hop(seen: _Observation, old: np.record, candidate: np.record, max_speed_mps: float) -> float:
    """Return the cost of moving from a hypothesis to a candidate on its path; infinity if no bus could."""
    ping, last, tolerance_m = seen.trace[seen.number], seen.trace[old.ping], candidate.tolerance_m
    advance_m, pace = candidate.along_m - old.along_m, 0.0
    if (
        ping.is_suspect or last.is_suspect
    ):  # of two pings that disagree, the steadier drive tells which to keep
        surplus_mps = advance_m / (ping.time_s - last.time_s) - _USUAL_MPS
        pace = (ping.time_s - last.time_s) / UNIT_S * min((max(surplus_mps, 0.0) / _USUAL_MPS) ** 2, _RACING)
    if advance_m <= 0:  # a bus never backs up, so the distance behind it is GPS error too
        error_m = np.sqrt(advance_m**2 + candidate.offset_m**2)
        return seen.weight * _price_error(error_m, tolerance_m) if error_m < 2 * tolerance_m else np.inf
    if advance_m > max_speed_mps * (ping.time_s - last.time_s + _STALE_S):
        return np.inf
    pace += _LEAP * (advance_m > max_speed_mps * (ping.time_s - last.time_s) + 2 * JITTER_M)
    # The path should be about as long as the straight hop. The longer the hop and the silence, the more the
    # street can have wound in between.
    hop_m = _measure_hop_m(ping, last)
    winding = max(abs(advance_m - hop_m) - JITTER_M, 0.0) / (20 + 0.3 * hop_m + 1.5 * seen.silence_s)
    return seen.weight * _price_error(candidate.offset_m, tolerance_m) + winding + pace


@_inlined
def _price_error(error_m: float, tolerance_m: float) -> float:
    """Return the cost of a GPS error: a square beyond the free offset, plus a little to break ties."""
    share = error_m / tolerance_m
    return _AT_TOLERANCE * (max(share - _FREE_OFFSET, 0.0) / (1 - _FREE_OFFSET)) ** 2 + 0.05 * share


@_inlined
def _hides_layover(seen: _Observation, old: np.record, candidate: np.record) -> bool:
    """Tell whether the bus changed trip during a hop that took far longer than the drive."""
    ping, last = seen.trace[seen.number], seen.trace[old.ping]
    changes_trip = ping.trip != last.trip and ping.trip != NONE and last.trip != NONE
    advance_m = candidate.along_m - old.along_m
    return changes_trip and ping.time_s - last.time_s > advance_m / _SLOW_MPS + _UNSEEN_WAIT_S


@_inlined
def _scale_midway(from_terminal_m: float) -> float:
    """Return the share of a midway cost that is due: 0 at a terminal, rising to 1 well away from it."""
    return min(max((from_terminal_m - _AT_TERMINAL_M) / _NEAR_TERMINAL_M, 0.0), 1.0)


@_inlined
def _measure_hop_m(ping: np.record, other: np.record) -> float:
    return np.sqrt((ping.x - other.x) ** 2 + (ping.y - other.y) ** 2)
