"""The way that a bus most likely drives through its stops, for a pattern with no shape."""

import numpy as np

from bustr_transit.geometry import cut, distances_along
from bustr_transit.network.roads.graph import RoadGraph
from bustr_transit.network.roads.viterbi import Drive, likeliest_drives

# A metre between a stop and its road costs this many metres of driving.
_OFFSET_WEIGHT = 4.0
# Doors open on one side, so a stop at the far kerb is worth a detour of this length to avoid.
_FAR_KERB_M = 60.0
# A drive that costs more than this many times the straight line, plus a circuit of a large block,
# means that the map lacks the real way. The straight line is nearer the truth.
_MOST_DETOUR, _BLOCK_M = 4.0, 1000.0


def route_stops(graph: RoadGraph, within_m: float, stops: np.ndarray) -> tuple[np.ndarray, str]:
    """A line through the stops: along roads where they lead there, and straight where they do not."""
    found = graph.candidates(stops, within_m)
    costs = _OFFSET_WEIGHT * np.linalg.norm(found.offset, axis=1)
    off_road = np.full(len(stops), _OFFSET_WEIGHT * within_m)
    jumps = _MOST_DETOUR * np.diff(distances_along(stops)) + _BLOCK_M
    sides = np.sign(found.heading[:, 0] * found.offset[:, 1] - found.heading[:, 1] * found.offset[:, 0])
    # A first pass tells which side of the road this city drives on.
    _, passed = likeliest_drives(graph, graph.costs_per_m, found, costs, off_road, jumps)
    costs += _FAR_KERB_M * (sides * sides[passed].sum() < 0)
    drives, _ = likeliest_drives(graph, graph.costs_per_m, found, costs, off_road, jumps)

    parts, done = [], 0
    for drive in drives:
        parts += [stops[done : drive.points[0]], _line_of(graph, drive)]
        done = drive.points[-1] + 1
    return np.vstack([*parts, stops[done:]]), "roads" if drives else "stops"


def _line_of(graph: RoadGraph, drive: Drive) -> np.ndarray:
    line = np.vstack([graph.segment(piece).line for piece in drive.pieces])
    return cut(line, distances_along(line), drive.points_along_m[0], drive.points_along_m[-1])
