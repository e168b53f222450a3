"""Cuts lines into directed segments, reusing any that an earlier line left along the same street."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bustr_transit.geometry import compute_headings, cut, interpolate_points, measure_along
from schemas.config.network import NetworkRules

# No segment is cut shorter: GPS could not time it. A shorter gap goes to the segments on either side.
_SLIVER_M = 25.0
# Lines are compared at points this far apart, which is how exactly a shared segment's ends are placed.
_STEP_M = 2.5
# Where along a segment it is compared with a line, and how far the line may be ahead or behind there.
_PROBES = np.linspace(0, 1, 5)
_SLACK_STEPS = np.arange(-6, 7)
# Neighbouring segments may overlap this much on a line that cuts a corner.
_OVERLAP_M = 12.0
# A line may draw away from a segment by this share of its length, about 25 degrees, and still follow it.
_MOST_DRIFT = 0.45
# A turn is a change of heading of over 40 degrees between the 30 m before a point and the 30 m after.
_TURN_COSINE, _TURN_SPAN_M = np.cos(np.radians(40)), 30.0
_CELL_M = 200.0


@dataclass(frozen=True, eq=False)
class Segment:
    """A short, directed stretch of street, in metres. Every path that drives it shares this one object."""

    line: np.ndarray
    road: dict[str, Any] = field(default_factory=dict)  # the columns of `segments` that describe a way
    stored_id: str | None = None  # its `segment_id`, if it was laid before


class Span(NamedTuple):
    """The part of a line that drives a segment."""

    from_m: float
    to_m: float
    segment: Segment


class Corners:
    """Where lines start, end or turn. Routes join and leave a street there, so segments should end there."""

    def __init__(self, lines: Sequence[np.ndarray]) -> None:
        found = np.vstack([_find_corners(line) for line in lines])
        self._points, self._headings = found[:, :2], found[:, 2:]
        self._tree = KDTree(self._points)

    def find_along(self, line: np.ndarray, within_m: float) -> np.ndarray:
        """Find the distances along a line of the corners that lead on or off it, in order."""
        vertices_m = measure_along(line)
        steps_m = np.arange(0, vertices_m[-1], _STEP_M)
        steps = KDTree(interpolate_points(line, vertices_m, steps_m))
        near = np.unique(steps.sparse_distance_matrix(self._tree, within_m, output_type="ndarray")["j"])
        at_m = steps_m[steps.query(self._points[near])[1]]
        agreement = [
            (compute_headings(line, vertices_m, at_m + by_m, _TURN_SPAN_M) * self._headings[near]).sum(axis=1)
            for by_m in (-_TURN_SPAN_M / 2, _TURN_SPAN_M / 2)
        ]
        return np.sort(at_m[np.maximum(*agreement) > _TURN_COSINE])


def _find_corners(line: np.ndarray) -> np.ndarray:
    """Return rows of x, y and a heading: one for each end, and two for each turn (in and out)."""
    vertices_m = measure_along(line)
    at_m = np.append(np.arange(0, vertices_m[-1], 2 * _STEP_M), vertices_m[-1])
    points = interpolate_points(line, vertices_m, at_m)
    into, out = (
        compute_headings(line, vertices_m, at_m + side * _TURN_SPAN_M / 2, _TURN_SPAN_M) for side in (-1, 1)
    )
    straightness = (into * out).sum(axis=1)
    inner = straightness[1:-1]
    sharpest = (inner < _TURN_COSINE) & (inner < straightness[:-2]) & (inner <= straightness[2:])
    turns = np.flatnonzero(sharpest) + 1
    return np.vstack([np.hstack([points, into])[[*turns, -1]], np.hstack([points, out])[[0, *turns]]])


class SegmentPool:
    """The segments cut so far. None is ever changed, so later lines cannot disturb earlier ones."""

    def __init__(self, rules: NetworkRules) -> None:
        self._rules = rules
        self._segments: list[Segment] = []
        self._probes: list[np.ndarray] = []
        self._lengths_m: list[float] = []
        self._by_cell: dict[tuple[int, int], list[int]] = defaultdict(list)

    def cut_line(self, line: np.ndarray, corners: Corners, given: Sequence[Span] = ()) -> list[Span]:
        """Cover a line from end to end with segments: those given, then the pool's, then new ones."""
        vertices_m = measure_along(line)
        spans = list(given)
        for from_m, to_m in find_gaps(spans, 0.0, vertices_m[-1]):
            shared = self.find_followed(cut(line, vertices_m, from_m, to_m))
            shared = [Span(from_m + start_m, from_m + end_m, segment) for start_m, end_m, segment in shared]
            spans += shared
            for start_m, end_m in find_gaps(shared, from_m, to_m):
                cuts_m = start_m + self._choose_cuts(cut(line, vertices_m, start_m, end_m), corners)
                for ends in pairwise(cuts_m):
                    spans.append(Span(*ends, self.add(Segment(cut(line, vertices_m, *ends)))))
        spans.sort(key=lambda span: span.from_m + span.to_m)
        # Neighbours may overlap or leave a sliver between them, so they meet halfway.
        joints_m = [0.0, *((a.to_m + b.from_m) / 2 for a, b in pairwise(spans)), vertices_m[-1]]
        return [Span(*ends, span.segment) for ends, span in zip(pairwise(joints_m), spans, strict=True)]

    def add(self, segment: Segment) -> Segment:
        """Offer a segment to later lines, and return it."""
        vertices_m = measure_along(segment.line)
        probes = interpolate_points(segment.line, vertices_m, _PROBES * vertices_m[-1])
        x, y = probes[len(probes) // 2] // _CELL_M
        self._by_cell[int(x), int(y)].append(len(self._segments))
        self._segments.append(segment)
        self._probes.append(probes)
        self._lengths_m.append(vertices_m[-1])
        return segment

    def _choose_cuts(self, line: np.ndarray, corners: Corners) -> np.ndarray:
        """Return where to cut a new street: at its corners, and evenly between them."""
        length_m = measure_along(line)[-1]
        fixed_m = [0.0]
        for at_m in corners.find_along(line, self._rules.share_within_m):
            if fixed_m[-1] + _SLIVER_M <= at_m <= length_m - _SLIVER_M:
                fixed_m.append(at_m)
        even = [
            np.linspace(a, b, int(np.ceil((b - a) / self._rules.segment_length_m - 1e-6)) + 1)[1:]
            for a, b in pairwise([*fixed_m, length_m])
        ]
        return np.concatenate([[0.0], *even])

    def _find_near(self, points: np.ndarray) -> list[int]:
        """Return the segments whose middle may be within reach of any of these points."""
        reach = 2 * self._rules.share_within_m * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        cells = ((points[::4, None] + reach) // _CELL_M).astype(int).reshape(-1, 2)
        return sorted(
            at for cell in set(zip(*cells.T.tolist(), strict=True)) for at in self._by_cell.get(cell, ())
        )

    def find_followed(self, line: np.ndarray) -> list[Span]:
        """Return the known segments that a line follows from their start to their end, without overlaps."""
        within_m = self._rules.share_within_m
        vertices_m = measure_along(line)
        steps_m = np.linspace(0, vertices_m[-1], int(vertices_m[-1] / _STEP_M) + 2)
        steps = interpolate_points(line, vertices_m, steps_m)
        if not (near := self._find_near(steps)):
            return []
        # From here on there is a row for each time that the line passes the middle of a segment.
        probes = np.array([self._probes[at] for at in near])
        passed, middle_steps = _find_passes(probes[:, len(_PROBES) // 2], steps, 1.5 * within_m)
        probes, lengths_m = probes[passed], np.array([self._lengths_m[at] for at in near])[passed]

        feet = _find_feet(probes, lengths_m, middle_steps, steps, steps_m[1])
        offsets = steps[feet] - probes
        offsets_m = np.linalg.norm(offsets, axis=-1)
        from_m, to_m = steps_m[feet[:, 0]], steps_m[feet[:, -1]]
        is_near = (offsets_m.mean(axis=1) <= within_m) & (offsets_m.max(axis=1) <= 1.5 * within_m)
        is_parallel = np.linalg.norm(offsets[:, -1] - offsets[:, 0], axis=1) <= _MOST_DRIFT * lengths_m
        goes_forward = to_m - from_m >= np.maximum(0.7 * lengths_m, 1.5 * _OVERLAP_M)
        found = np.flatnonzero(is_near & is_parallel & goes_forward)
        # Of two ways to cover a stretch, the nearer wins, and then the one with fewer joints.
        worth = np.minimum(to_m - from_m, lengths_m) * (1 - 0.2 * offsets_m.mean(axis=1) / within_m) - _STEP_M
        chosen = found[_choose_cover(from_m[found], to_m[found], worth[found])]
        return [Span(from_m[at], to_m[at], self._segments[near[passed[at]]]) for at in chosen]


def _find_feet(
    probes: np.ndarray, lengths_m: np.ndarray, middle_steps: np.ndarray, steps: np.ndarray, step_m: float
) -> np.ndarray:
    """Return the step of a line that is nearest to each probe of each segment, about where it is expected.

    If steps are 2.5 m apart and a segment of 100 m has its middle at step 50, its five probes are expected at
    steps 30, 40, 50, 60 and 70. Looking only there keeps the two passes of an out-and-back line apart.
    """
    expected = middle_steps[:, None] + np.rint((_PROBES - 0.5) * lengths_m[:, None] / step_m).astype(int)
    tried = np.clip(expected[..., None] + _SLACK_STEPS, 0, len(steps) - 1)  # by segment, probe and slack
    nearest = ((steps[tried] - probes[:, :, None]) ** 2).sum(axis=-1).argmin(axis=-1)
    return np.take_along_axis(tried, nearest[..., None], axis=-1)[..., 0]


def _find_passes(points: np.ndarray, steps: np.ndarray, within_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each time that a line's steps come closest to a point: which point, and which step."""
    pairs = KDTree(points).sparse_distance_matrix(KDTree(steps), within_m, output_type="ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    point, step = pairs["i"], pairs["j"]
    before_m, here_m, after_m = (
        np.linalg.norm(steps[np.clip(step + by, 0, len(steps) - 1)] - points[point], axis=1)
        for by in (-1, 0, 1)
    )
    closest = (here_m <= before_m) & (here_m <= after_m)
    return point[closest], step[closest]


def _choose_cover(from_m: np.ndarray, to_m: np.ndarray, worth: np.ndarray) -> list[int]:
    """Choose the intervals, in order, that are worth most and barely overlap (weighted interval scheduling).

    Taken in order of their ends, `best[n]` is the most that the first n can be worth, and `earlier[n]` is how
    many end before interval n begins.
    """
    order = np.argsort(to_m, kind="stable").tolist()
    ends_m = to_m[order].tolist()
    earlier = [bisect_right(ends_m, from_m[at] + _OVERLAP_M) for at in order]
    best = [0.0]
    for at, count in zip(order, earlier, strict=True):
        best.append(max(best[-1], best[count] + worth[at]))
    chosen, count = [], len(order)
    while count:
        if best[count] > best[count - 1]:
            chosen.append(order[count - 1])
            count = earlier[count - 1]
        else:
            count -= 1
    return chosen[::-1]


def find_gaps(spans: Sequence[Span], from_m: float, to_m: float) -> list[tuple[float, float]]:
    """Return the stretches that ordered spans leave uncovered, but for slivers."""
    starts_m, ends_m = [from_m, *(span.to_m for span in spans)], [*(span.from_m for span in spans), to_m]
    return [(a, b) for a, b in zip(starts_m, ends_m, strict=True) if b - a >= _SLIVER_M or not spans]
