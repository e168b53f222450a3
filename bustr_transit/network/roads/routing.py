"""The way that a bus most likely drives through its stops, for a pattern with no shape."""

import numpy as np

from bustr_transit.geometry import cut, measure_along
from bustr_transit.network.roads.graph import RoadGraph
from bustr_transit.network.roads.viterbi import Drive, DriveCosts, find_drives

# A metre between a stop and its road costs this many metres of driving.
_OFFSET_WEIGHT = 4.0
# Doors open on one side, so a stop at the far kerb is worth a detour of this length to avoid.
_FAR_KERB_M = 60.0
# A drive that costs more than this many times the straight line, plus a circuit of a large block,
# means that the map lacks the real way. The straight line is nearer the truth.
_MOST_DETOUR, _BLOCK_M = 4.0, 1000.0


def route_stops(graph: RoadGraph, within_m: float, stops: np.ndarray) -> tuple[np.ndarray, str]:
    """Draw a line through the stops, along roads where it can. Return it and its `drawn_from`."""
    found = graph.find_candidates(stops, within_m)
    costs = DriveCosts(
        per_m=graph.costs_per_m,
        candidates=_OFFSET_WEIGHT * np.linalg.norm(found.offset, axis=1),
        off_road=np.full(len(stops), _OFFSET_WEIGHT * within_m),
        jumps=_MOST_DETOUR * np.diff(measure_along(stops)) + _BLOCK_M,
    )
    # A first pass tells which side of the road this city drives on.
    sides = np.sign(found.heading[:, 0] * found.offset[:, 1] - found.heading[:, 1] * found.offset[:, 0])
    _, chosen = find_drives(graph, found, costs)
    at_far_kerb = sides * sides[chosen].sum() < 0
    drives, _ = find_drives(
        graph, found, costs._replace(candidates=costs.candidates + _FAR_KERB_M * at_far_kerb)
    )

    parts, done = [], 0
    for drive in drives:
        parts += [stops[done : drive.points[0]], _draw_drive(graph, drive)]
        done = drive.points[-1] + 1
    return np.vstack([*parts, stops[done:]]), "roads" if drives else "stops"


def _draw_drive(graph: RoadGraph, drive: Drive) -> np.ndarray:
    line = np.vstack([graph.to_segment(piece).line for piece in drive.pieces])
    return cut(line, measure_along(line), drive.points_along_m[0], drive.points_along_m[-1])
