"""What becomes of stored paths when `[network]`, the OpenStreetMap extract or a version's details change.

A path keeps its line and its segments unless it would now be plainly different. So an edited map or a
tuned threshold costs no model its ids.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.geometry import measure_along
from bustr_transit.network.build import NetworkBuilder
from bustr_transit.network.paths import DrawnPath
from bustr_transit.network.sharing import Span
from bustr_transit.network.stored import ROAD_COLUMNS, digest_line
from bustr_transit.timetable import Feed
from schemas.tables.network import PATHS, SEGMENTS

# A path is cut again if this much more of it now lies on roads. An edit to the map adds less; a first
# extract, or a wider one, adds more.
_MORE_ON_ROADS = 0.2
# Segments are measured on a plane, and stored as 32-bit floats.
_LENGTH_SLACK = 1.01


class Revision:
    """Reviews stored paths, a version at a time, against what the builder would draw now."""

    def __init__(self, builder: NetworkBuilder) -> None:
        self._builder, self._stored = builder, builder.index_streets()
        segments = builder.streets.segments
        too_long = segments.filter(pc.field("length_m") > _LENGTH_SLACK * builder.rules.segment_length_m)
        self._too_long = set(too_long["segment_id"].to_pylist())
        self._roads: dict[str, dict[str, Any]] = {}  # what the extract now says of stored segments
        self.dropped = 0  # how many paths must be laid again

    def review(self, feed: Feed) -> pa.Table:
        """Return the version's stored paths that stay, with their stops placed afresh."""
        paths = self._builder.streets.paths.filter(pc.field("feed_id") == feed.feed_id)
        rows = {row["pattern_id"]: row for row in paths.to_pylist()}
        patterns = feed.patterns.filter(pc.field("pattern_id").isin(pa.array(list(rows), pa.string())))
        kept = []
        for drawn in self._builder.draw(feed, patterns):
            row, on_roads = rows[drawn.pattern["pattern_id"]], self._builder.match_roads(drawn.line)
            if self._stays(row, drawn, on_roads):
                self._note_roads(on_roads)
                kept.append(self._update(row, drawn))
            else:
                self.dropped += 1
        return PATHS.from_records(kept)

    def update_roads(self, segments: pa.Table) -> pa.Table:
        """Give segments what the extract now says of their roads, such as a new speed limit."""
        if self._builder.roads is None:
            return SEGMENTS.conform(segments.drop_columns(list(ROAD_COLUMNS)))
        return SEGMENTS.from_records(
            [row | self._roads.get(row["segment_id"], {}) for row in segments.to_pylist()]
        )

    def _stays(self, row: dict[str, Any], drawn: DrawnPath, on_roads: list[Span]) -> bool:
        share_on_roads = sum(span.to_m - span.from_m for span in on_roads) / measure_along(drawn.line)[-1]
        return (
            (row["drawn_from"], row["shape_id"]) == (drawn.drawn_from, drawn.shape_id)
            and self._too_long.isdisjoint(row["segment_ids"])
            and share_on_roads <= row["on_roads_m"] / row["length_m"] + _MORE_ON_ROADS
        )

    def _note_roads(self, on_roads: list[Span]) -> None:
        for piece in (span.segment for span in on_roads):
            if (twin := self._stored.find_twin(piece)) and twin.stored_id and twin.road:
                self._roads[twin.stored_id] = piece.road

    def _update(self, row: dict[str, Any], drawn: DrawnPath) -> dict[str, Any]:
        row = row | {name: drawn.pattern[name] for name in ("route_id", "direction_id")}
        if self._builder.roads is None:
            row["on_roads_m"] = 0.0
        line = self._builder.plane.to_degrees(drawn.line)
        if digest_line(*line) == digest_line(row["latitudes"], row["longitudes"]):
            # Placing them on another plane moves them by a hair, which is no reason to match again.
            stops_m = np.minimum(drawn.stops_along_m, row["length_m"])
            if not np.allclose(stops_m, row["stops_along_m"], rtol=1e-4, atol=0.01):
                row["stops_along_m"] = stops_m
        return row
