"""From GTFS versions to their paths and shared segments."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.geometry import Plane, measure_along
from bustr_transit.network.model import Network, Streets, select_used
from bustr_transit.network.paths import DrawnPath, draw_paths, join_stops
from bustr_transit.network.roads.graph import RoadGraph
from bustr_transit.network.roads.matching import match_line
from bustr_transit.network.roads.osm import read_extract
from bustr_transit.network.roads.routing import route_stops
from bustr_transit.network.sharing import Corners, Segment, SegmentPool, Span
from bustr_transit.network.stored import StoredStreets
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.config.network import NetworkRules
from schemas.config.platform import Storage
from schemas.ids import content_id
from schemas.tables.network import PATHS, SEGMENTS

log = logging.getLogger(__name__)


def build_networks(
    feeds: Sequence[Feed],
    agency: Agency,
    rules: NetworkRules,
    storage: Storage,
    stored: Streets | None = None,
) -> list[Network]:
    """Build the `paths` and `segments` of each GTFS version, lowest precedence first.

    Each version reuses the segments that are stored, and those of the versions before it.
    """
    if not feeds:
        return []
    ordered = sorted(feeds, key=lambda feed: feed.precedence)
    builder = NetworkBuilder(agency, ordered[0].stops, rules, storage, stored or Streets())
    return [builder.build(feed) for feed in ordered]


class NetworkBuilder:
    """Lays one agency's versions on `streets` in turn, adding to them. A path that they have is not redrawn.

    The plane is centred on `stops`. Each version sees the others only as rows, so it comes out the same
    whether they were laid in this run or an earlier one.
    """

    def __init__(
        self, agency: Agency, stops: pa.Table, rules: NetworkRules, storage: Storage, streets: Streets
    ) -> None:
        self.streets, self.rules = streets, rules
        self.plane = Plane.around(stops["latitude"], stops["longitude"])
        self._agency, self._storage = agency, storage
        self._spans_on_roads: dict[bytes, list[Span]] = {}

    def build(self, feed: Feed) -> Network:
        """Lay the patterns of a version that have no path yet, and return its whole network."""
        of_feed = pc.field("feed_id") == feed.feed_id
        laid = self.streets.paths.filter(of_feed)["pattern_id"].combine_chunks()
        if missing := feed.patterns.filter(~pc.field("pattern_id").isin(laid)):
            self._lay(feed, self.draw(feed, missing))
        wanted = of_feed & pc.field("pattern_id").isin(feed.patterns["pattern_id"].combine_chunks())
        paths = self.streets.paths.filter(wanted).sort_by("pattern_id")
        network = Network(feed, paths, select_used(self.streets.segments, paths).sort_by("segment_id"))
        if missing:
            _log_summary(network, has_roads=self.roads is not None)
        return network

    def draw(self, feed: Feed, patterns: pa.Table) -> list[DrawnPath]:
        """Draw some of a version's patterns, as the settings and the roads are now."""
        route = partial(route_stops, self.roads, self.rules.stop_within_m) if self.roads else join_stops
        return draw_paths(feed, patterns, self.plane, self.rules.stop_within_m, route)

    def match_roads(self, line: np.ndarray) -> list[Span]:
        """Find the pieces of road that a line drives. With no extract there are none."""
        if self.roads and line.tobytes() not in self._spans_on_roads:
            self._spans_on_roads[line.tobytes()] = match_line(self.roads, line, self.rules.road_within_m)
        return self._spans_on_roads.get(line.tobytes(), [])

    def index_streets(self) -> StoredStreets:
        """Index what has been laid so far."""
        return StoredStreets(self.streets.segments, self.streets.paths, self.plane, self.rules)

    @cached_property
    def roads(self) -> RoadGraph | None:
        """The extract's roads, which are read only if something has to be drawn."""
        if not self._agency.osm:
            return None
        return RoadGraph(
            read_extract(self._agency.osm, self._storage, self.plane), self.rules.segment_length_m
        )

    def _lay(self, feed: Feed, paths: list[DrawnPath]) -> None:
        """Cut the paths into segments, and add both to `streets`. A line cut before keeps its own."""
        stored, pool = self.index_streets(), SegmentPool(self.rules)
        corners = Corners([path.line for path in paths])
        new_segments: dict[Segment, dict[str, Any]] = {}
        cuts: dict[bytes, dict[str, Any]] = {}
        rows = []
        # Long drawn lines go first: they lay the unbroken chains of segments that the others reuse.
        for path in sorted(
            paths, key=lambda path: (path.drawn_from == "stops", -measure_along(path.line)[-1])
        ):
            row, key = self._describe_path(feed, path), path.line.tobytes()
            if key not in cuts:
                cuts[key] = stored.find_path(row["latitudes"], row["longitudes"]) or self._describe_cuts(
                    pool.cut_line(path.line, corners, stored.cover(path.line, self.match_roads(path.line))),
                    new_segments,
                )
            # A stored line was measured on another plane, so its end is set by this one.
            ends_m = np.append(cuts[key]["segment_ends_m"][:-1], row["length_m"])
            rows.append(row | cuts[key] | {"segment_ends_m": np.minimum(ends_m, row["length_m"])})
        added = SEGMENTS.from_records(
            list({row["segment_id"]: row for row in new_segments.values()}.values())
        )
        added = added.filter(
            ~pc.field("segment_id").isin(self.streets.segments["segment_id"].combine_chunks())
        )
        self.streets = Streets(
            pa.concat_tables([self.streets.paths, PATHS.from_records(rows)]),
            pa.concat_tables([self.streets.segments, added]),
        )

    def _describe_cuts(
        self, spans: list[Span], new_segments: dict[Segment, dict[str, Any]]
    ) -> dict[str, Any]:
        """Give a path's columns about its segments, and add the rows of new ones to `new_segments`."""
        for segment in (span.segment for span in spans):
            if not segment.stored_id and segment not in new_segments:
                new_segments[segment] = self._describe_segment(segment)
        return {
            "segment_ids": [s.segment.stored_id or new_segments[s.segment]["segment_id"] for s in spans],
            "segment_ends_m": [span.to_m for span in spans],
            "on_roads_m": sum(span.to_m - span.from_m for span in spans if span.segment.road),
        }

    def _describe_segment(self, segment: Segment) -> dict[str, Any]:
        latitudes, longitudes = self.plane.to_degrees(segment.line)
        # Millionths of a degree, about 10 cm: the last bits of a float must not reach an id.
        place = np.rint(np.concatenate([latitudes, longitudes]) * 1e6).astype(int).tolist()
        return {
            "agency_id": self._agency.id,
            "segment_id": content_id(self._agency.id, segment.road.get("way_id"), place),
            "length_m": measure_along(segment.line)[-1],
            "latitudes": latitudes,
            "longitudes": longitudes,
            "is_retired": False,
            **segment.road,
        }

    def _describe_path(self, feed: Feed, path: DrawnPath) -> dict[str, Any]:
        latitudes, longitudes = self.plane.to_degrees(path.line)
        points_along_m = measure_along(path.line)
        return {
            **path.pattern,
            "feed_id": feed.feed_id,
            "shape_id": path.shape_id,
            "drawn_from": path.drawn_from,
            "length_m": points_along_m[-1],
            "latitudes": latitudes,
            "longitudes": longitudes,
            "points_along_m": points_along_m,
            "stops_along_m": path.stops_along_m,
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
