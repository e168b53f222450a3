"""Settles the claims of all buses together, so that each bus's day hangs together and no trip runs twice.

The claims of one service date form a graph. A claim is tied to the claims that its bus could make next, by
how well the two trips follow each other, and to its rivals, which want the same stretch of the same trip.
Belief propagation turns the costs into a probability for each claim, and the likeliest are granted first.

Costs are in nats: a claim that costs 1 more is e times less likely.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numba import njit

from bustr_transit.arrow import expand_ranges, mark_changes
from bustr_transit.matching.claim_rows import LAST_PART, TRIP_CLAIMS, to_claims
from bustr_transit.matching.path_index import NONE

# The cost of one trip following another on the same bus.
_OTHER_BLOCK = 4.5
_OVERLAPPING = 3.0  # the second is due to leave before the first is due in
_LONG_LAYOVER, _LONG_LAYOVER_S = 1.5, 1800.0  # a timetable seldom keeps a bus waiting
_UNTIMED = 0.75  # one of the two has no fixed times to compare
# A bus that leaves this soon after coming in is late because it came in late: most of that cost is waived.
_QUICK_TURN_S, _WAIVED_SHARE = 480.0, 0.6
# After so long a break, one trip says nothing of the next.
_BREAK_S = 7200.0

# When one vehicle id takes over from another, their trajectories may overlap by this much.
_HANDOVER_M, _HANDOVER_S = 300.0, 120.0
# Before anything is seen, each timing counts as having this many departures, half of them with a bus.
_PRIOR_DEPARTURES = 0.5

_ROUNDS, _SETTLED_WITHIN = 40, 0.01
_DAMPING = 0.5  # or two rivals would give way to each other, and come back, in step


class _Pairs(NamedTuple):
    """Pairs of claims in order of the `one`, which has pairs `starts[one]` up to `starts[one + 1]`."""

    starts: np.ndarray
    one: np.ndarray
    other: np.ndarray


def assign_trips(claims: pa.Table) -> pa.Table:
    """Grant the rows of `trip_claims` that explain each trajectory once, and fill in their `probability`.

    Each `contest_day` is settled alone, and the order of the rows makes no difference.
    """
    order = ["contest_day", "vehicle_id", "subject_start_s", "subject_id", "from_part", "to_part", "rank"]
    claims = claims.sort_by([(name, "ascending") for name in order])
    days = claims["contest_day"].to_numpy()
    bounds = np.r_[np.unique(days, return_index=True)[1], len(days)]
    granted = [_settle_day(claims.slice(first, end - first)) for first, end in pairwise(bounds)]
    return pa.concat_tables([TRIP_CLAIMS.empty(), *granted])


def _settle_day(rows: pa.Table) -> pa.Table:
    claims = to_claims(rows)
    buses, subjects = (mark_changes(rows[name]).cumsum() - 1 for name in ("vehicle_id", "subject_id"))
    # A node is a moment between two readings. A trajectory's last part ends where the next trajectory begins.
    from_nodes = (subjects + buses) * LAST_PART + claims["from_part"]  # with a gap between two buses
    to_nodes = from_nodes - claims["from_part"] + claims["to_part"]
    sequels = _pair_up(*(np.searchsorted(from_nodes, to_nodes, side) for side in ("left", "right")))
    sequel_costs = _price_sequels(claims, subjects, sequels)
    departures = _number_departures(claims)
    rivals, timings = _find_rivals(claims, subjects, departures), _Timings(claims, departures)
    bus_firsts, bus_ends = (np.searchsorted(buses, buses, side) for side in ("left", "right"))
    is_first = from_nodes == from_nodes[bus_firsts]
    is_last = (claims["to_part"] == LAST_PART) & (subjects == subjects[bus_ends - 1])

    # A claim's price is what its rivals would lose if it were granted.
    prices, doubts, chances = np.zeros((3, len(claims)))
    for _ in range(_ROUNDS):
        costs, before = claims["cost"] + prices + doubts, chances
        chances = _weigh_days(costs, sequels, sequel_costs, buses, is_first, is_last)
        odds = np.exp(prices) * chances / (1 - chances).clip(min=1e-12)
        wanted = np.log1p(np.bincount(rivals.one, odds[rivals.other], len(claims)))
        if max(abs(chances - before).max(), abs(wanted - prices).max()) < _SETTLED_WITHIN:
            break
        prices = _DAMPING * prices + (1 - _DAMPING) * wanted
        doubts = timings.price(chances)

    starts_part = np.r_[True, (np.diff(from_nodes) != 0) | (np.diff(to_nodes) != 0)]
    parts = starts_part.cumsum() - 1
    is_open = _choose_parts(claims[starts_part], subjects[starts_part], np.bincount(parts, chances))[parts]
    granted = _grant(_rank_claims(claims, chances, parts, is_open), parts, rivals)
    column = TRIP_CLAIMS.names.index("probability")
    return rows.take(granted).set_column(column, "probability", pa.array(chances[granted]))


def _pair_up(firsts: np.ndarray, ends: np.ndarray) -> _Pairs:
    return _Pairs(np.r_[0, (ends - firsts).cumsum()], *expand_ranges(firsts, ends))


def _price_sequels(claims: np.ndarray, subjects: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Return the cost of a bus making each pair of claims, one after the other."""

    def read(field: str) -> tuple[np.ndarray, np.ndarray]:
        return claims[field][pairs.one], claims[field][pairs.other]

    (block, next_block), (trip, next_trip), (due_s, next_due_s) = map(read, ("block", "trip", "due_start_s"))
    layover_s = next_due_s - claims["due_end_s"][pairs.one]
    wait_s = claims["start_s"][pairs.other] - claims["end_s"][pairs.one]
    has_blocks = (block != NONE) & (next_block != NONE)
    costs = np.where(
        has_blocks,
        _OTHER_BLOCK * (block != next_block),
        _LONG_LAYOVER * (layover_s / _LONG_LAYOVER_S).clip(max=1),
    )
    costs -= _WAIVED_SHARE * claims["late_cost"][pairs.other] * (wait_s < _QUICK_TURN_S)
    costs[layover_s < 0] = _OVERLAPPING
    carries_on = (trip == next_trip) & (due_s == next_due_s)
    costs[carries_on] = 0.0
    costs[~np.logical_and(*read("is_timed"))] = _UNTIMED
    costs[wait_s > _BREAK_S] = 0.0
    # A trajectory is cut only to give its parts different trips.
    costs[carries_on & (subjects[pairs.one] == subjects[pairs.other])] = np.inf
    return costs


def _number_departures(claims: np.ndarray) -> np.ndarray:
    """Number the departures that are claimed, from 0. A claim with no fixed times is one on its own."""
    order = np.lexsort((claims["due_start_s"], claims["trip"]))
    is_new = (np.diff(claims["trip"][order]) != 0) | (np.diff(claims["due_start_s"][order]) != 0)
    departures = np.empty(len(claims), np.int64)
    departures[order] = np.r_[0, is_new.cumsum()]
    return departures


class _Timings:
    """Learns from the whole fleet which trips are really running, where a calendar lists too many.

    A calendar may leave the weekday's trips on beside a holiday's. Trips with the same running times
    come from the same timetable, so a trip is doubted when the others like it are going without a bus.
    """

    def __init__(self, claims: np.ndarray, departures: np.ndarray) -> None:
        self._rows = np.flatnonzero(claims["is_timed"])
        _, firsts, self._departures = np.unique(
            departures[self._rows], return_index=True, return_inverse=True
        )
        self._timings, self._paths = (
            np.unique(claims[field][self._rows[firsts]], return_inverse=True)[1]
            for field in ("timing", "path")
        )

    def price(self, chances: np.ndarray) -> np.ndarray:
        """Price each claim by the share of like departures that have a bus, against its pattern's best."""
        taken = np.bincount(self._departures, chances[self._rows]).clip(max=1)
        others_taken = np.bincount(self._timings, taken)[self._timings] - taken
        others = np.bincount(self._timings)[self._timings] - 1
        shares = (others_taken + _PRIOR_DEPARTURES / 2) / (others + _PRIOR_DEPARTURES)
        best = np.zeros(len(shares))
        np.maximum.at(best, self._paths, shares)
        costs = np.zeros(len(chances))
        costs[self._rows] = np.log(best[self._paths] / shares)[self._departures]
        return costs


def _find_rivals(claims: np.ndarray, subjects: np.ndarray, departures: np.ndarray) -> _Pairs:
    """Pair the claims on one departure of a trip, unless one trajectory carries on where the other ends."""
    order = np.argsort(departures, kind="stable")
    pairs = _pair_up(*(np.searchsorted(departures[order], departures, side) for side in ("left", "right")))
    one, other = pairs.one, order[pairs.other]

    def precedes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        from_m, to_m = claims["from_m"], claims["to_m"]
        is_ahead = from_m[second] > np.maximum(to_m[first] - _HANDOVER_M, from_m[first] + _HANDOVER_M)
        return is_ahead & (claims["start_s"][second] > claims["end_s"][first] - _HANDOVER_S)

    clash = (subjects[one] != subjects[other]) & ~precedes(one, other) & ~precedes(other, one)
    return _Pairs(np.searchsorted(one[clash], np.arange(len(claims) + 1)), one[clash], other[clash])


@njit(cache=True)
def _weigh_days(
    costs: np.ndarray,
    sequels: _Pairs,
    sequel_costs: np.ndarray,
    buses: np.ndarray,
    is_first: np.ndarray,
    is_last: np.ndarray,
) -> np.ndarray:
    """Return each claim's probability, over every way of stringing its bus's claims into a day.

    This is the forward-backward algorithm, in logarithms.
    """
    before, after = np.where(is_first, 0.0, -np.inf), np.where(is_last, 0.0, -np.inf)
    for pair in range(len(sequel_costs)):
        one, other = sequels.one[pair], sequels.other[pair]
        before[other] = np.logaddexp(before[other], before[one] - costs[one] - sequel_costs[pair])
    for pair in range(len(sequel_costs) - 1, -1, -1):
        one, other = sequels.one[pair], sequels.other[pair]
        after[one] = np.logaddexp(after[one], after[other] - costs[other] - sequel_costs[pair])
    weights, totals = before - costs + after, np.full(buses[-1] + 1, -np.inf)
    for claim in np.flatnonzero(is_first):
        totals[buses[claim]] = np.logaddexp(totals[buses[claim]], weights[claim])
    return np.minimum(np.exp(weights - totals[buses]), 1.0)


def _choose_parts(parts: np.ndarray, subjects: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Mark the parts that cover each trajectory: from its start, always the likeliest part that follows."""
    is_chosen = np.zeros(len(parts), np.bool_)
    from_parts, to_parts = parts["from_part"], parts["to_part"]
    firsts = np.flatnonzero(np.diff(subjects, prepend=NONE))
    is_whole = np.diff(np.r_[firsts, len(parts)]) == 1
    is_chosen[firsts[is_whole]] = True
    for first, end in zip(firsts[~is_whole], np.r_[firsts[1:], len(parts)][~is_whole], strict=True):
        reached = 0
        while reached != LAST_PART:
            best = first + np.argmax(np.where(from_parts[first:end] == reached, chances[first:end], -1))
            is_chosen[best], reached = True, to_parts[best]
    return is_chosen


def _rank_claims(
    claims: np.ndarray, chances: np.ndarray, parts: np.ndarray, is_open: np.ndarray
) -> np.ndarray:
    """List the open claims in the order to try them: the likeliest first, and those on no trip last.

    Two buses that fit a trip equally are each as likely to lose it as not, yet one of them should have it. So
    a trip is tried before going without whenever it is either likelier or cheaper.
    """
    goes_without = claims["trip"] == NONE
    chance_without = np.bincount(parts, chances * goes_without)
    cost_without = np.full(parts[-1] + 1, np.inf)
    np.minimum.at(cost_without, parts[goes_without], claims["cost"][goes_without])
    is_worth_trying = (
        goes_without | (chances > chance_without[parts]) | (claims["cost"] < cost_without[parts])
    )
    order = np.lexsort((-chances.round(9), goes_without))
    return order[(is_open & is_worth_trying)[order]]


@njit(cache=True)
def _grant(order: np.ndarray, parts: np.ndarray, rivals: _Pairs) -> np.ndarray:
    """Grant each claim in turn, unless its part has one already or a rival was granted."""
    is_granted, is_barred = np.zeros(len(parts), np.bool_), np.zeros(len(parts), np.bool_)
    is_settled = np.zeros(parts[-1] + 1, np.bool_)
    for claim in order:
        if not (is_barred[claim] or is_settled[parts[claim]]):
            is_granted[claim] = is_settled[parts[claim]] = True
            is_barred[rivals.other[rivals.starts[claim] : rivals.starts[claim + 1]]] = True
    return np.flatnonzero(is_granted)
