"""A GTFS version together with the streets that it drives."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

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


class Streets(NamedTuple):
    """What has been laid for one agency: rows of `paths`, and the rows of `segments` that are not retired."""

    paths: pa.Table = PATHS.empty()
    segments: pa.Table = SEGMENTS.empty()


def load_networks(lake: Lake, agency_id: str, first: date = date.min, last: date = date.max) -> list[Network]:
    """Read the stored networks of the versions that `load_feeds` gives for these dates."""
    return attach_networks(lake, load_feeds(lake, agency_id, first, last))


def attach_networks(lake: Lake, feeds: Sequence[Feed]) -> list[Network]:
    """Read the stored paths and segments of some of an agency's versions."""
    if not feeds:
        return []
    of_agency = pc.field("agency_id") == feeds[0].agency_id
    segments = lake.read(SEGMENTS, where=of_agency).sort_by("segment_id")
    stored = lake.read(PATHS, where=of_agency & pc.field("feed_id").isin([feed.feed_id for feed in feeds]))
    paths = (stored.filter(pc.field("feed_id") == feed.feed_id).sort_by("pattern_id") for feed in feeds)
    return [Network(feed, own, select_used(segments, own)) for feed, own in zip(feeds, paths, strict=True)]


def load_streets(lake: Lake, agency_id: str) -> Streets:
    """Read all of an agency's paths, and the segments that new ones may reuse.

    Those are the segments that a path names, and those that are marked as not retired: the streets of a
    version that was forgotten, which a model may know.
    """
    paths, segments = (
        lake.read(table, where=pc.field("agency_id") == agency_id) for table in (PATHS, SEGMENTS)
    )
    is_used = pc.field("segment_id").isin(pc.unique(pc.list_flatten(paths["segment_ids"])))
    return Streets(paths, segments.filter(is_used | ~pc.field("is_retired")))


def select_used(segments: pa.Table, paths: pa.Table) -> pa.Table:
    """Select the segments that some paths name."""
    return segments.filter(pc.is_in(segments["segment_id"], pc.unique(pc.list_flatten(paths["segment_ids"]))))
