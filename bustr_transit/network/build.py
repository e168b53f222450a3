"""From GTFS versions to their paths and shared segments."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bustr_transit.geometry import Plane, measure_along
from bustr_transit.network.model import Network
from bustr_transit.network.paths import DrawnPath, draw_paths, join_stops
from bustr_transit.network.roads.graph import RoadGraph
from bustr_transit.network.roads.matching import match_line
from bustr_transit.network.roads.osm import read_extract
from bustr_transit.network.roads.routing import route_stops
from bustr_transit.network.sharing import Corners, Segment, SegmentPool, Span
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.config.network import NetworkRules
from schemas.config.platform import Storage
from schemas.ids import content_id
from schemas.tables.network import PATHS, SEGMENTS

log = logging.getLogger(__name__)


def build_networks(
    feeds: Sequence[Feed], agency: Agency, rules: NetworkRules, storage: Storage
) -> list[Network]:
    """Build the `paths` and `segments` of each GTFS version, lowest precedence first.

    Each version reuses the segments of those before it.
    """
    if not feeds:
        return []
    ordered = sorted(feeds, key=lambda feed: feed.precedence)
    # Only the first version sets the plane, so that a new one cannot shift the old segments' ids.
    plane = Plane.around(ordered[0].stops["latitude"], ordered[0].stops["longitude"])
    roads = (
        RoadGraph(read_extract(agency.osm, storage, plane), rules.segment_length_m) if agency.osm else None
    )
    builder = _NetworkBuilder(agency.id, plane, roads, rules)
    return [builder.build(feed) for feed in ordered]


class _NetworkBuilder:
    """Builds one agency's versions in turn, and holds the segments that they share."""

    def __init__(self, agency_id: str, plane: Plane, roads: RoadGraph | None, rules: NetworkRules) -> None:
        self._agency_id, self._plane, self._roads, self._rules = agency_id, plane, roads, rules
        self._pool = SegmentPool(rules)
        self._spans_by_line: dict[bytes, list[Span]] = {}
        self._segment_rows: dict[Segment, dict[str, Any]] = {}

    def build(self, feed: Feed) -> Network:
        route = partial(route_stops, self._roads, self._rules.stop_within_m) if self._roads else join_stops
        paths = draw_paths(feed, self._plane, self._rules.stop_within_m, route)
        path_spans = self._cut_paths(paths)
        rows = [self._describe_path(feed, path, spans) for path, spans in zip(paths, path_spans, strict=True)]
        used = (self._describe_segment(span.segment) for spans in path_spans for span in spans)
        segments = SEGMENTS.from_records(list({row["segment_id"]: row for row in used}.values()))
        network = Network(feed, PATHS.from_records(rows), segments.sort_by("segment_id"))
        _log_summary(network, has_roads=self._roads is not None)
        return network

    def _cut_paths(self, paths: list[DrawnPath]) -> list[list[Span]]:
        """Cut each path into segments. A line that has been cut before, in any version, keeps its own."""
        corners = Corners([path.line for path in paths])
        # Long drawn lines go first: they lay the unbroken chains of segments that the others reuse.
        for path in sorted(
            paths, key=lambda path: (path.drawn_from == "stops", -measure_along(path.line)[-1])
        ):
            if (key := path.line.tobytes()) not in self._spans_by_line:
                on_roads = (
                    match_line(self._roads, path.line, self._rules.road_within_m) if self._roads else []
                )
                self._spans_by_line[key] = self._pool.cut_line(path.line, corners, on_roads)
        return [self._spans_by_line[path.line.tobytes()] for path in paths]

    def _describe_segment(self, segment: Segment) -> dict[str, Any]:
        if segment not in self._segment_rows:
            latitudes, longitudes = self._plane.to_degrees(segment.line)
            # Millionths of a degree, about 10 cm: the last bits of a float must not reach an id.
            place = np.rint(np.concatenate([latitudes, longitudes]) * 1e6).astype(int).tolist()
            self._segment_rows[segment] = {
                "agency_id": self._agency_id,
                "segment_id": content_id(self._agency_id, segment.road.get("way_id"), place),
                "length_m": measure_along(segment.line)[-1],
                "latitudes": latitudes,
                "longitudes": longitudes,
                **segment.road,
            }
        return self._segment_rows[segment]

    def _describe_path(self, feed: Feed, path: DrawnPath, spans: list[Span]) -> dict[str, Any]:
        latitudes, longitudes = self._plane.to_degrees(path.line)
        return {
            **path.pattern,
            "feed_id": feed.feed_id,
            "shape_id": path.shape_id,
            "drawn_from": path.drawn_from,
            "length_m": spans[-1].to_m,
            "on_roads_m": sum(span.to_m - span.from_m for span in spans if span.segment.road),
            "latitudes": latitudes,
            "longitudes": longitudes,
            "points_along_m": measure_along(path.line),
            "stops_along_m": path.stops_along_m,
            "segment_ids": [self._describe_segment(span.segment)["segment_id"] for span in spans],
            "segment_ends_m": [span.to_m for span in spans],
        }


def _log_summary(network: Network, has_roads: bool) -> None:
    source, paths = network.feed.source, network.paths
    origins = Counter(paths["drawn_from"].to_pylist()).most_common()
    drawn = ", ".join(f"{count} from {origin}" for origin, count in origins)
    log.info("%s: %d paths (%s) share %d segments", source, paths.num_rows, drawn, network.segments.num_rows)
    if has_roads:
        all_km, on_km = (np.sum(paths[name].to_numpy()) / 1000 for name in ("length_m", "on_roads_m"))
        log.log(
            logging.INFO if on_km else logging.WARNING,
            "%s: %.1f of %.1f km of paths (%.0f%%) are off the extract's roads, so keep their own lines",
            source,
            all_km - on_km,
            all_km,
            100 * (1 - on_km / all_km),
        )
