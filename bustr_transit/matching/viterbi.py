"""The cheapest account of a bus's pings as runs along paths, and the pings that it leaves out.

A hypothesis is a place on a path. At each ping it moves forward on that path, or skips the ping. A new run
may start from the cheapest account so far. One pass therefore picks patterns and cuts trajectories.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.matching.grid import JITTER_M, PLACE, Grid, find_places
from bustr_transit.matching.path_index import AT_STOP_M, NONE

# A ping weighs as much as the ground or the time that it covers, so that costs hold at any ping rate.
_UNIT_M, _UNIT_S = 100.0, 120.0
_LEAST_WEIGHT, _MOST_WEIGHT = 0.05, 4.0

# Costs per unit of weight.
_SKIP = 4.0
_AT_TOLERANCE = 2.5  # below _SKIP, so a ping within tolerance is worth matching
_AGAINST_REPORT = 1.0  # on another path than the reported trip's
_WAIT_AT_END, _WAIT_AT_START = 0.2, 0.1  # a wait goes to the next run, but the arrival stays with the last

# Costs per run. Changing pattern halfway must cost more than small differences between two shapes add up to.
_START, _START_MIDWAY, _END_MIDWAY = 3.0, 12.0, 10.0
_NOT_SCHEDULED = 20.0  # no trip of the pattern is due within about an hour
_PAST_LAYOVER = 8.0  # going on, though the bus shows another trip after a wait that nobody saw
_RAREST_PATTERN = 1.0  # settles a tie for the pattern with the most trips
_UNSEEN_SHARE = 0.2  # of those costs, where the pings begin or end and the run may not

_AT_TERMINAL_M, _NEAR_TERMINAL_M = 150.0, 600.0  # the midway costs begin after one, and grow over the other
_FREE_OFFSET = 0.3  # this share of the tolerance is lane width and GPS noise, and says nothing
_STALE_S = 30.0  # a position may be this much older than its time
_SLOW_MPS, _UNSEEN_WAIT_S = 4.0, 60.0  # a hop that took this much longer than a slow drive holds a wait
_MOST_PLACES = 512  # per ping; hypotheses have twice the room

_HYPOTHESIS = np.dtype(
    [(name, np.float64) for name in ("cost", "along_m", "cheapest_step")]
    + [(name, np.int32) for name in ("path", "step", "fix", "sibling")]
)
_STEP = np.dtype(
    [("along_m", np.float64), ("offset_m", np.float32)]
    + [(name, np.int32) for name in ("fix", "path", "before", "starts_run")],
    align=True,
)


class Placement(NamedTuple):
    """One value per ping."""

    path: np.ndarray  # NONE where it was skipped
    along_m: np.ndarray
    offset_m: np.ndarray
    starts_run: np.ndarray


class Model(NamedTuple):
    """What the search takes as given."""

    grid: Grid
    ends: np.ndarray  # the atlas's
    in_service: np.ndarray  # by a fix's hour, then by path
    max_speed_mps: float
    max_wait_s: float


@njit(cache=True)
def place_pings(fixes: np.ndarray, spell_starts: np.ndarray, model: Model) -> Placement:
    """Place each spell, which is one vehicle's pings between two long silences."""
    count = len(fixes)
    placed = Placement(
        np.full(count, NONE, np.int32),
        np.zeros(count),
        np.zeros(count, np.float32),
        np.zeros(count, np.bool_),
    )
    steps = np.empty(64 * _MOST_PLACES, _STEP)
    places = np.empty(_MOST_PLACES, PLACE)
    hypotheses = np.empty((2, 2 * _MOST_PLACES), _HYPOTHESIS)
    on_path = np.full(len(model.ends), NONE, np.int32)
    for spell in range(len(spell_starts) - 1):
        first, end = spell_starts[spell], spell_starts[spell + 1]
        while True:
            fits, step = _search(fixes[first:end], model, steps, places, hypotheses, on_path)
            if fits:
                break
            steps = np.empty(4 * len(steps), _STEP)
        while step != NONE:
            taken = steps[step]
            ping = first + taken.fix
            placed.path[ping], placed.starts_run[ping] = taken.path, taken.starts_run
            placed.along_m[ping], placed.offset_m[ping] = taken.along_m, taken.offset_m
            step = taken.before
        for ping in range(first + 1, end):
            if _adds_nothing(fixes[ping], fixes[ping - 1]):
                placed.path[ping] = placed.path[ping - 1]
                placed.along_m[ping] = placed.along_m[ping - 1]
                placed.offset_m[ping] = placed.offset_m[ping - 1]
    return placed


@njit(cache=True, error_model="numpy", _nrt=False)
def _search(
    fixes: np.ndarray,
    model: Model,
    steps: np.ndarray,
    places: np.ndarray,
    hypotheses: np.ndarray,
    on_path: np.ndarray,
) -> tuple[bool, int]:
    """Whether `steps` had room, and the last step of the cheapest account."""
    grid, ends, in_service, speed_mps, wait_s = model
    turn = alive_count = step_count = 0
    idle_cost, idle_step = 0.0, NONE  # the cheapest account in which no run is under way
    best_cost = 0.0
    for i in range(len(fixes)):
        fix, before = fixes[i], fixes[max(i - 1, 0)]
        if i and _adds_nothing(fix, before):
            continue
        if step_count + _MOST_PLACES > len(steps):
            return False, NONE
        alive, following = hypotheses[turn], hypotheses[1 - turn]
        silence_s = fix.time_s - before.time_s
        weight = _weight(fixes, i)
        skip_cost = weight * _SKIP
        for h in range(alive_count):
            alive[h].sibling, on_path[alive[h].path] = on_path[alive[h].path], h
            alive[h].cheapest_step = np.inf

        # The route's other paths are tried only when the reported trip's does not explain the ping.
        count, cheapest = 0, np.inf
        for reported_only in (True, False):
            if reported_only and fix.reported_path == NONE:
                continue
            for p in range(find_places(fix, reported_only, grid, places, _MOST_PLACES - count)):
                place = places[p]
                terminals = ends[place.path]
                extra = weight * _AGAINST_REPORT * (fix.reported_path != NONE and not reported_only)
                extra += weight * _WAIT_AT_START * (place.along_m < terminals.first_stop_m + AT_STOP_M)
                start = _START + _RAREST_PATTERN * terminals.rarity
                unscheduled = 0.0
                if not reported_only:
                    start += _START_MIDWAY * _remoteness(place.along_m - terminals.first_stop_m)
                    unscheduled = _NOT_SCHEDULED * (not in_service[fix.hour, place.path])
                cost = idle_cost + start * (1.0 if i else _UNSEEN_SHARE) + unscheduled
                cost += weight * _misfit(place.offset_m, place.tolerance_m)
                source, h = NONE, on_path[place.path]
                while h != NONE:
                    held = alive[h]
                    move = _move_cost(fixes[held.fix], fix, silence_s, held.along_m, place, weight, speed_mps)
                    move += weight * _WAIT_AT_END * (held.along_m > terminals.last_stop_m - AT_STOP_M)
                    move += _PAST_LAYOVER * _hides_layover(fixes[held.fix], fix, place.along_m - held.along_m)
                    held.cheapest_step = min(held.cheapest_step, move + extra)
                    if held.cost + move <= cost:
                        cost, source = held.cost + move, h
                    h = held.sibling

                step, new = steps[step_count], following[count]
                step.fix, step.path, step.offset_m = i, place.path, place.offset_m
                step.starts_run = source == NONE
                step.before = idle_step if source == NONE else alive[source].step
                step.along_m = place.along_m if source == NONE else max(place.along_m, alive[source].along_m)
                new.cost, new.along_m, new.path = cost + extra, step.along_m, place.path
                new.step, new.fix = step_count, i
                cheapest = min(cheapest, new.cost)
                step_count, count = step_count + 1, count + 1
            if cheapest < best_cost + weight * _AGAINST_REPORT:
                break

        idle_cost, idle_step = _finish(following[:count], ends, 1.0, idle_cost + skip_cost, idle_step)
        best_cost = min(cheapest, best_cost + skip_cost)
        for h in range(alive_count):
            held = alive[h]
            on_path[held.path] = NONE
            held.cost += skip_cost
            # To keep one that a fresh start would beat, or that has moved on for less, is wasted work.
            if (
                held.cheapest_step > skip_cost
                and held.cost < idle_cost + _START + _START_MIDWAY
                and fix.time_s - fixes[held.fix].time_s <= wait_s
                and count < len(following)
            ):
                following[count] = held
                count += 1
        turn, alive_count = 1 - turn, count

    return True, _finish(hypotheses[turn, :alive_count], ends, _UNSEEN_SHARE, idle_cost, idle_step)[1]


@njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)
def _weight(fixes: np.ndarray, i: int) -> float:
    """A ping also speaks for its repeats, which the search passes over."""
    if i == 0:
        return 1.0
    last = i
    while last + 1 < len(fixes) and _adds_nothing(fixes[last + 1], fixes[i]):
        last += 1
    spanned_s = fixes[last].time_s - fixes[i - 1].time_s
    return min(
        max(_distance_m(fixes[i], fixes[i - 1]) / _UNIT_M, spanned_s / _UNIT_S, _LEAST_WEIGHT), _MOST_WEIGHT
    )


@njit(cache=True, error_model="numpy", forceinline=True)
def _move_cost(
    last: np.record,
    fix: np.record,
    silence_s: float,
    from_m: float,
    place: np.record,
    weight: float,
    speed_mps: float,
) -> float:
    """A bus never backs up, so a ping behind it is noise. Ahead, the path is about as long as the hop."""
    advance_m = place.along_m - from_m
    if advance_m <= 0:
        error_m = np.sqrt(advance_m**2 + place.offset_m**2)
        return weight * _misfit(error_m, place.tolerance_m) if error_m < 2 * place.tolerance_m else np.inf
    if advance_m > speed_mps * (fix.time_s - last.time_s + _STALE_S):
        return np.inf
    hop_m = _distance_m(fix, last)
    # The longer the hop and the silence, the more the street can have wound in between.
    winding = max(abs(advance_m - hop_m) - JITTER_M, 0.0) / (20 + 0.3 * hop_m + 1.5 * silence_s)
    return weight * _misfit(place.offset_m, place.tolerance_m) + winding


@njit(cache=True, error_model="numpy", forceinline=True)
def _hides_layover(last: np.record, fix: np.record, advance_m: float) -> bool:
    changes_trip = fix.trip != last.trip and fix.trip != NONE and last.trip != NONE
    return changes_trip and fix.time_s - last.time_s > advance_m / _SLOW_MPS + _UNSEEN_WAIT_S


@njit(cache=True, error_model="numpy", forceinline=True)
def _misfit(error_m: float, tolerance_m: float) -> float:
    share = error_m / tolerance_m
    return _AT_TOLERANCE * (max(share - _FREE_OFFSET, 0.0) / (1 - _FREE_OFFSET)) ** 2 + 0.05 * share


@njit(cache=True, _nrt=False, forceinline=True)
def _finish(
    hypotheses: np.ndarray, ends: np.ndarray, share: float, cost: float, step: int
) -> tuple[float, int]:
    """The cost and last step of the cheapest account, if these hypotheses' runs may end here."""
    for held in hypotheses:
        ended = held.cost + share * _END_MIDWAY * _remoteness(ends[held.path].last_stop_m - held.along_m)
        if ended < cost:
            cost, step = ended, held.step
    return cost, step


@njit(cache=True, error_model="numpy", forceinline=True)
def _remoteness(from_terminal_m: float) -> float:
    return min(max((from_terminal_m - _AT_TERMINAL_M) / _NEAR_TERMINAL_M, 0.0), 1.0)


@njit(cache=True, forceinline=True)
def _distance_m(fix: np.record, other: np.record) -> float:
    return np.sqrt((fix.x - other.x) ** 2 + (fix.y - other.y) ** 2)


@njit(cache=True, forceinline=True)
def _adds_nothing(fix: np.record, before: np.record) -> bool:
    same_claim = fix.reported_path == before.reported_path and fix.first_path == before.first_path
    return fix.x == before.x and fix.y == before.y and same_claim and fix.end_path == before.end_path
