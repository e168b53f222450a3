"""One GTFS version in memory, and which version holds on a date."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from schemas.lake import Lake
from schemas.table import Table
from schemas.tables.timetable import FEEDS, PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS


@dataclass(frozen=True, eq=False)
class Feed:
    """One GTFS version: its row of `feeds`, then its rows of the tables with the same names."""

    agency_id: str
    feed_id: str
    source: str
    timezone: str
    start_date: date
    end_date: date
    precedence: int
    routes: pa.Table
    stops: pa.Table
    patterns: pa.Table
    trips: pa.Table
    service_dates: pa.Table
    shapes: pa.Table
    pattern_ids: list[str] | None = None

    @property
    def has_timetable(self) -> bool:
        """Whether it came from GTFS, rather than from the stop visits of an agency that has none."""
        return self.pattern_ids is None

    def tables(self) -> dict[Table, pa.Table]:
        """Return this version's rows of each table that stores it."""
        described = FEEDS.from_records([{name: getattr(self, name) for name in FEEDS.names}])
        parts = (ROUTES, STOPS, PATTERNS, TRIPS, SERVICE_DATES, SHAPES)
        return {table: getattr(self, table.name) for table in parts} | {FEEDS: described}


def find_feed_in_force(feeds: Sequence[Feed], day: date) -> Feed | None:
    """Find the version of highest precedence that covers a date, if any does."""
    covering = (feed for feed in feeds if feed.start_date <= day <= feed.end_date)
    return max(covering, key=lambda feed: feed.precedence, default=None)


def load_feeds(lake: Lake, agency_id: str, first: date = date.min, last: date = date.max) -> list[Feed]:
    """Read an agency's stored versions that cover any of these dates, lowest precedence first."""
    of_agency = pc.field("agency_id") == agency_id
    overlapping = (pc.field("start_date") <= last) & (pc.field("end_date") >= first)
    patterns = lake.read(PATTERNS, where=of_agency).sort_by("pattern_id")
    feeds = []
    for row in lake.read(FEEDS, where=of_agency & overlapping).sort_by("precedence").to_pylist():
        of_feed = of_agency & (pc.field("feed_id") == row["feed_id"])
        parts = {
            table.name: lake.read(table, where=of_feed).sort_by([(name, "ascending") for name in table.key])
            for table in (ROUTES, STOPS, TRIPS, SERVICE_DATES, SHAPES)
        }
        pattern_ids = row["pattern_ids"] or pc.unique(parts["trips"]["pattern_id"])
        used = patterns.filter(pc.field("pattern_id").isin(pattern_ids))
        feeds.append(Feed(**row, **parts, patterns=used))
    return feeds
