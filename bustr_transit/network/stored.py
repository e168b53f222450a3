"""The segments and paths that were laid before. Models and history are keyed by them, so they come first."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from bustr_transit.geometry import Plane, cut, interpolate_points, measure_along
from bustr_transit.network.sharing import Segment, SegmentPool, Span, find_gaps
from schemas.config.network import NetworkRules
from schemas.ids import content_id

# The columns of `segments` that come from OpenStreetMap.
ROAD_COLUMNS = ("way_id", "node_ids", "road_class", "speed_limit_mps", "intersections", "signals")
# Mappers nudge nodes. A piece whose ends and middle moved no more than this is still the same piece.
_NUDGE_M = 3.0


class StoredStreets:
    """Rows of `segments` and `paths`, indexed on a plane so that new lines can reuse them."""

    def __init__(self, segments: pa.Table, paths: pa.Table, plane: Plane, rules: NetworkRules) -> None:
        self._rows, self._paths = segments.sort_by("segment_id"), paths
        self._plane, self._rules = plane, rules

    def find_path(self, latitudes: np.ndarray, longitudes: np.ndarray) -> dict[str, Any] | None:
        """Find how this very line was cut before: its `segment_ids`, `segment_ends_m` and `on_roads_m`."""
        if (row := self._path_rows.get(digest_line(latitudes, longitudes))) is None:
            return None
        return self._paths.select(["segment_ids", "segment_ends_m", "on_roads_m"])[row : row + 1].to_pylist()[
            0
        ]

    def find_twin(self, piece: Segment) -> Segment | None:
        """Find the stored segment that is this piece of road, though the map may have been edited since."""
        if not self._segments:
            return None
        away_m, at = self._outlines.query(_outline(piece.line), p=np.inf)
        # The two directions of a very short piece are within a nudge of each other.
        return self._segments[at] if away_m <= min(_NUDGE_M, measure_along(piece.line)[-1] / 4) else None

    def cover(self, line: np.ndarray, on_roads: Sequence[Span]) -> list[Span]:
        """Cover a line with stored segments where it can be, and elsewhere with its pieces of road."""
        if not self._segments:
            return list(on_roads)
        twins = [self.find_twin(span.segment) for span in on_roads]
        known = [span._replace(segment=twin) for span, twin in zip(on_roads, twins, strict=True) if twin]
        vertices_m = measure_along(line)
        followed = [
            Span(from_m + start_m, from_m + end_m, segment)
            for from_m, to_m in find_gaps(known, 0.0, vertices_m[-1])
            for start_m, end_m, segment in self._pool.find_followed(cut(line, vertices_m, from_m, to_m))
        ]
        new = (_trim(span, followed) for span, twin in zip(on_roads, twins, strict=True) if not twin)
        return sorted([*known, *followed, *filter(None, new)], key=lambda span: span.from_m + span.to_m)

    @cached_property
    def _segments(self) -> list[Segment]:
        latitudes, longitudes = (pc.list_flatten(self._rows[name]) for name in ("latitudes", "longitudes"))
        ends = np.cumsum(pc.list_value_length(self._rows["latitudes"]).to_numpy())
        lines = np.split(self._plane.to_metres(latitudes, longitudes), ends)[:-1]
        rows = self._rows.select(["segment_id", "way_id"]).to_pylist()
        return [
            Segment(line, {"way_id": row["way_id"]} if row["way_id"] else {}, row["segment_id"])
            for line, row in zip(lines, rows, strict=True)
        ]

    @cached_property
    def _pool(self) -> SegmentPool:
        pool = SegmentPool(self._rules)
        for segment in self._segments:
            pool.add(segment)
        return pool

    @cached_property
    def _outlines(self) -> KDTree:
        return KDTree([_outline(segment.line) for segment in self._segments])

    @cached_property
    def _path_rows(self) -> dict[str, int]:
        lines = zip(self._paths["latitudes"], self._paths["longitudes"], strict=True)
        return {digest_line(north.values, east.values): row for row, (north, east) in enumerate(lines)}


def digest_line(latitudes: Any, longitudes: Any) -> str:
    """Digest a line's points to about a centimetre, so that the plane it was drawn on does not matter."""
    points = np.rint(np.concatenate([np.asarray(latitudes), np.asarray(longitudes)]) * 1e7)
    return content_id(points.astype(np.int64).tobytes().hex())


def _outline(line: np.ndarray) -> np.ndarray:
    """Return a line's start, middle and end as six numbers."""
    vertices_m = measure_along(line)
    return interpolate_points(line, vertices_m, [0, vertices_m[-1] / 2, vertices_m[-1]]).ravel()


def _trim(span: Span, taken: Sequence[Span]) -> Span | None:
    """Keep the part of a span around its middle that is not taken; nothing if the middle is."""
    from_m, to_m, middle_m = span.from_m, span.to_m, (span.from_m + span.to_m) / 2
    for other in taken:
        if other.to_m < middle_m:
            from_m = max(from_m, other.to_m)
        elif other.from_m > middle_m:
            to_m = min(to_m, other.from_m)
        else:
            return None
    return Span(from_m, to_m, span.segment)
