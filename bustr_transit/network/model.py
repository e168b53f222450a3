"""A GTFS version together with the streets that it drives."""

from dataclasses import dataclass
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.timetable import Feed, load_feeds
from schemas.lake import Lake
from schemas.tables.network import PATHS, SEGMENTS


@dataclass(frozen=True, eq=False)
class Network:
    """One GTFS version, with its rows of `paths` and `segments`."""

    feed: Feed
    paths: pa.Table  # one row per pattern of the feed, by pattern_id
    segments: pa.Table  # those that the paths name, by segment_id


def load_networks(lake: Lake, agency_id: str, first: date = date.min, last: date = date.max) -> list[Network]:
    """Read an agency's stored networks that cover any of these dates, lowest precedence first."""
    of_agency = pc.field("agency_id") == agency_id
    segments = lake.read(SEGMENTS, where=of_agency).sort_by("segment_id")
    networks = []
    for feed in load_feeds(lake, agency_id, first, last):
        paths = lake.read(PATHS, where=of_agency & (pc.field("feed_id") == feed.feed_id))
        used = pc.is_in(segments["segment_id"], pc.unique(pc.list_flatten(paths["segment_ids"])))
        networks.append(Network(feed, paths.sort_by("pattern_id"), segments.filter(used)))
    return networks
