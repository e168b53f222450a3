"""The hidden Markov model behind both matching and routing.

Points are observed in order. A point's hidden state is one of its candidate places on a road, or no road.
Costs are negative log probabilities, in metres. A step between two points costs the drive between their
places, or a fixed price for jumping there off the roads; so the model survives the extract's edge, a
missing street and a wrong one-way tag. Drives add up, so one search from all the places of a point does
the work of a search from each.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numba import njit

from bustr_transit.network.roads.graph import Candidates, RoadGraph

# Noise may put a point this far behind the one before it on the same piece.
_SLIP_M = 15.0


class Drive(NamedTuple):
    """An unbroken run along roads through consecutive points."""

    points: np.ndarray
    points_along_m: np.ndarray  # from the start of the first piece
    pieces: np.ndarray


class _Roads(NamedTuple):
    lengths_m: np.ndarray
    costs_per_m: np.ndarray
    first_turn: np.ndarray
    turn_to: np.ndarray
    turn_costs: np.ndarray


def likeliest_drives(
    graph: RoadGraph,
    costs_per_m: np.ndarray,
    found: Candidates,
    costs: np.ndarray,
    off_road: np.ndarray,
    jumps: np.ndarray,
) -> tuple[list[Drive], np.ndarray]:
    """The drives, and the candidates that they pass.

    `costs` is that of each candidate, `off_road` that of each point having none, and `jumps` that of
    leaving the roads between each point and the next.
    """
    turn_to = np.asarray(graph.turns.indices, np.int64)
    roads = _Roads(graph.lengths_m, costs_per_m, graph.turns.indptr, turn_to, graph.turns.data)
    first = np.searchsorted(found.point, np.arange(len(off_road) + 1))
    chosen, driven, entered, trail = _decode(roads, first, found.piece, found.along_m, costs, off_road, jumps)

    drives = []
    for points in np.split(np.arange(len(chosen)), np.flatnonzero(~driven)):
        if len(points) < 2:
            continue
        states = chosen[points]
        legs = [found.piece[states[:1]], *(trail[start:end][::-1] for start, end in entered[states[1:]])]
        pieces = np.concatenate(legs)
        starts_m = np.cumsum(graph.lengths_m[pieces]) - graph.lengths_m[pieces]
        along_m = starts_m[np.cumsum([len(leg) for leg in legs]) - 1] + found.along_m[states]
        drives.append(Drive(points, np.maximum.accumulate(along_m), pieces))
    return drives, chosen[chosen >= 0]


@njit(cache=True)
def _decode(
    roads: _Roads,
    first: np.ndarray,
    piece: np.ndarray,
    along_m: np.ndarray,
    costs: np.ndarray,
    off_road: np.ndarray,
    jumps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each point's candidate (-1 for none) and whether it was driven to; and for each candidate, the
    slice of the trail that lists, last first, the pieces entered on the way to it."""
    count = len(off_road)
    total, driven_from = np.zeros(len(piece)), np.full(len(piece), -1)
    entered, trail = np.zeros((len(piece), 2), np.int64), [0]
    best, best_total = np.full(count, -1), 0.0
    for point in range(count):
        jumped = best_total + (jumps[point - 1] if point else 0.0)
        before, here = (first[max(point - 1, 0)], first[point]), (first[point], first[point + 1])
        reached = _search(roads, piece, along_m, total, before, jumped if here[1] > here[0] else 0.0)
        best_total = jumped + off_road[point]
        for state in range(*here):
            rate, least, last = roads.costs_per_m[piece[state]], jumped, -1
            if piece[state] in reached and reached[piece[state]][0] + along_m[state] * rate < least:
                least, last = reached[piece[state]][0] + along_m[state] * rate, piece[state]
            for source in range(*before):
                ahead_m = along_m[state] - along_m[source]
                stayed = total[source] + abs(ahead_m) * rate
                if piece[source] == piece[state] and ahead_m > -_SLIP_M and stayed < least:
                    least, last, driven_from[state] = stayed, -1, source
            entered[state, 0] = len(trail)
            while last >= 0:
                trail.append(last)
                _, last, driven_from[state] = reached[last]
            entered[state, 1] = len(trail)
            total[state] = least + costs[state]
            if total[state] < best_total:
                best[point], best_total = state, total[state]

    chosen, driven = best.copy(), np.zeros(count, np.bool_)
    for point in range(count - 1, 0, -1):
        if chosen[point] >= 0 and driven_from[chosen[point]] >= 0:
            chosen[point - 1], driven[point] = driven_from[chosen[point]], True
    return chosen, driven, entered, np.array(trail)


@njit(cache=True)
def _search(
    roads: _Roads,
    piece: np.ndarray,
    along_m: np.ndarray,
    total: np.ndarray,
    sources: tuple[int, int],
    limit: float,
) -> dict[int, tuple[float, int, int]]:
    """Dijkstra. For each piece: the cost at its start, the piece entered before it, and the source."""
    reached = {-1: (0.0, -1, -1)}  # an entry gives Numba the types
    # The queue holds ends of pieces: the cost there, the piece, the same if it was entered, and the source.
    queue = [(0.0, 0, 0, 0)][:0]
    for source in range(*sources):
        rest = (roads.lengths_m[piece[source]] - along_m[source]) * roads.costs_per_m[piece[source]]
        heapq.heappush(queue, (total[source] + rest, piece[source], -1, source))
    while queue and queue[0][0] < limit:
        cost, at, entered, source = heapq.heappop(queue)
        for turn in range(roads.first_turn[at], roads.first_turn[at + 1]):
            onto, start = roads.turn_to[turn], cost + roads.turn_costs[turn]
            if onto not in reached or start < reached[onto][0]:
                reached[onto] = (start, entered, source)
                end = start + roads.lengths_m[onto] * roads.costs_per_m[onto]
                heapq.heappush(queue, (end, onto, onto, source))
    return reached
