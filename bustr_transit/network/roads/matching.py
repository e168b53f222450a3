"""Which roads a drawn line follows."""

import numpy as np

from bustr_transit.geometry import compute_headings, interpolate_points, measure_along
from bustr_transit.network.roads.graph import RoadGraph
from bustr_transit.network.roads.viterbi import DriveCosts, find_drives
from bustr_transit.network.sharing import Span

# The line is observed this often: several times a block.
_STEP_M = 20.0
# Lying this far from a road doubles the cost of a step along it.
_NOISE_M = 17.0
# So does crossing it at 60 degrees.
_HEADING_WEIGHT = 2.0
# The drawn line outweighs the class of road, which only settles a choice between two alongside it.
_CLASS_WEIGHT = 0.25
# A line that is off the roads lies beside one by chance for a few steps, as it crosses at a slant.
_FEWEST_STEPS = 4
# A piece that takes less of the line than this was only brushed.
_BRUSHED_M = 0.5


def match_line(graph: RoadGraph, line: np.ndarray, within_m: float) -> list[Span]:
    """Find the parts of a line that lie on roads, in order, each with its piece of a way."""
    vertices_m = measure_along(line)
    steps_m = np.linspace(0, vertices_m[-1], int(vertices_m[-1] / _STEP_M) + 2)
    found = graph.find_candidates(interpolate_points(line, vertices_m, steps_m), within_m)
    agreement = (compute_headings(line, vertices_m, steps_m, _STEP_M)[found.point] * found.heading).sum(
        axis=1
    )
    misfits = _STEP_M * ((found.offset**2).sum(axis=1) / _NOISE_M**2 + _HEADING_WEIGHT * (1 - agreement))
    # Leaving the roads costs as much as following one at the limit of reach.
    jumps = np.full(len(steps_m) - 1, _STEP_M * (1 + (within_m / _NOISE_M) ** 2))
    costs = DriveCosts(
        per_m=graph.costs_per_m**_CLASS_WEIGHT,
        candidates=misfits,
        off_road=np.zeros(len(steps_m)),
        jumps=jumps,
    )
    drives, _ = find_drives(graph, found, costs)
    spans = []
    for drive in drives:
        if len(drive.points) < min(_FEWEST_STEPS, len(steps_m)):
            continue
        # Where the pieces meet: first in metres along the drive, then in metres along the line.
        joints_m = np.concatenate([[0.0], np.cumsum(graph.lengths_m[drive.pieces])])
        joints_m = np.interp(joints_m, drive.points_along_m, steps_m[drive.points])
        spans += [
            Span(from_m, to_m, graph.to_segment(piece))
            for from_m, to_m, piece in zip(joints_m[:-1], joints_m[1:], drive.pieces, strict=True)
            if to_m - from_m > _BRUSHED_M
        ]
    return spans
