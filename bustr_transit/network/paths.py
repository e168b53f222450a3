"""The line that each pattern drives, and where its stops are on it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bustr_transit.geometry import Plane, measure_along
from bustr_transit.network.stops import place_stops
from bustr_transit.timetable import Feed

# A few stops are misplaced in most feeds. A shape that misses more than this belongs to another pattern.
_MOST_STOPS_MISSED = 0.25
# A stop farther than this beyond the end of a shape is more likely misplaced than left out.
_LONGEST_HOP_M = 2000.0
# Points nearer than this are one point, so that every edge has a direction.
_SAME_POINT_M = 0.01

# Draws a line through stops, and says what it is drawn from.
Router = Callable[[np.ndarray], tuple[np.ndarray, str]]


@dataclass(frozen=True, eq=False)
class DrawnPath:
    """The line that one pattern drives, in metres, before it is cut into segments."""

    pattern: dict[str, Any]  # its row of `patterns`
    shape_id: str | None
    drawn_from: str
    line: np.ndarray
    stops_along_m: np.ndarray


def join_stops(stops: np.ndarray) -> tuple[np.ndarray, str]:
    """Join stops with straight lines. This is the router for a city with no roads."""
    return stops, "stops"


def draw_paths(feed: Feed, plane: Plane, stop_within_m: float, route: Router) -> list[DrawnPath]:
    """Draw each pattern, in order of id, from its commonest shape that fits its stops, or else by `route`."""
    positions = plane.to_metres(feed.stops["latitude"], feed.stops["longitude"])
    position_of = dict(zip(feed.stops["stop_id"].to_pylist(), positions, strict=True))
    shapes = {
        shape_id: _drop_repeats(plane.to_metres(latitudes.values, longitudes.values))
        for shape_id, latitudes, longitudes in zip(
            feed.shapes["shape_id"].to_pylist(),
            feed.shapes["latitudes"],
            feed.shapes["longitudes"],
            strict=True,
        )
    }
    shape_ids = _rank_shapes(feed)

    def draw(pattern: dict[str, Any]) -> DrawnPath:
        stops = np.array([position_of[stop_id] for stop_id in pattern["stop_ids"]])
        named = shape_ids[pattern["pattern_id"]]
        for shape_id in filter(shapes.__contains__, named):
            if fitted := _fit_shape(shapes[shape_id], stops, stop_within_m):
                return DrawnPath(pattern, shape_id, "shape", *fitted)
        line, drawn_from = route(stops)
        line = _drop_repeats(line)
        return DrawnPath(pattern, next(iter(named), None), drawn_from, line, place_stops(line, stops).along_m)

    return [draw(pattern) for pattern in feed.patterns.sort_by("pattern_id").to_pylist()]


def _rank_shapes(feed: Feed) -> dict[str, list[str]]:
    """Return the shape ids of each pattern, starting with the one that most of its trips use."""
    trips = feed.trips.select(["pattern_id", "shape_id"]).drop_null().to_pydict()
    uses = Counter(sorted(zip(trips["pattern_id"], trips["shape_id"], strict=True)))
    shape_ids = defaultdict(list)
    for (pattern_id, shape_id), _ in uses.most_common():
        shape_ids[pattern_id].append(shape_id)
    return shape_ids


def _drop_repeats(line: np.ndarray) -> np.ndarray:
    """Drop repeated points. A line that goes nowhere becomes a metre long, so that even it has a segment."""
    kept = line[np.concatenate([[True], np.diff(measure_along(line)) > _SAME_POINT_M])]
    return kept if len(kept) > 1 else line[0] + np.array([[0.0, 0.0], [1.0, 0.0]])


def _fit_shape(shape: np.ndarray, stops: np.ndarray, within_m: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the shape, reversed or extended if need be, and the stops' distances along it.

    Returns None if the shape misses too many of the stops to be theirs.
    """
    best, fewest_missed = None, _MOST_STOPS_MISSED * len(stops) + 1e-9
    for line in (shape, shape[::-1]):  # some agencies name one shape for both directions
        placed = place_stops(line, stops)
        missed = placed.offset_m > within_m
        if missed.sum() < fewest_missed:
            best, fewest_missed = (line, placed.along_m, missed), missed.sum()
        if not missed.any():
            break
    if best is None:
        return None
    line, along_m, missed = best
    # Missed stops that pile up at either end of the shape lie beyond it.
    served = np.flatnonzero(~missed)
    before = stops[: served[0]][along_m[: served[0]] < within_m]
    after = stops[served[-1] + 1 :][along_m[served[-1] + 1 :] > measure_along(line)[-1] - within_m]
    if len(before) or len(after):
        line = _extend_through(line, after)
        line = _extend_through(line[::-1], before[::-1])[::-1]
        along_m = place_stops(line, stops).along_m
    return line, along_m


def _extend_through(line: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Extend a shape that ends short of its terminal through the stops that it left out."""
    hops_m = np.diff(measure_along(np.vstack([line[-1], stops])))
    return _drop_repeats(np.vstack([line, stops[np.logical_and.accumulate(hops_m <= _LONGEST_HOP_M)]]))
