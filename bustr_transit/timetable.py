"""One GTFS version in memory, and which version holds on a date."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schemas.lake import Lake
from schemas.table import Table
from schemas.tables.timetable import FEED_DATES, FEEDS, PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS
from schemas.weeks import DateRange

_PARTS = (ROUTES, STOPS, TRIPS, SERVICE_DATES, SHAPES)  # the tables whose rows belong to one version


@dataclass(frozen=True, eq=False)
class Feed:
    """One GTFS version: its row of `feeds`, and its rows of the tables with the same names."""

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
    feed_version: str | None = None
    published_date: date | None = None
    takeover_dates: list[date] | None = None
    digest: str | None = None
    dates_in_force: frozenset[date] = frozenset()  # its rows of `feed_dates`

    @property
    def has_timetable(self) -> bool:
        """Whether it came from GTFS, rather than from the stop visits of an agency that has none."""
        return self.pattern_ids is None

    def tables(self) -> dict[Table, pa.Table]:
        """Return this version's rows of each table that stores it."""
        described = FEEDS.from_records([{name: getattr(self, name) for name in FEEDS.names}])
        return {table: getattr(self, table.name) for table in (*_PARTS, PATTERNS)} | {FEEDS: described}


def find_commonest(values: Sequence[Any]) -> Any:
    """Find the value that most of a pattern's trips have. Nulls do not count, and the least wins a tie."""
    counts = Counter(value for value in values if value is not None)
    return max(sorted(counts), key=counts.__getitem__, default=None)


def describe_patterns(feeds: Sequence[Feed]) -> pa.Table:
    """Build the `patterns` of some versions, oldest first. The newest that has a pattern describes it."""
    rows, voted = {}, ["route_id", "direction_id", "headsign"]
    for feed in feeds:
        trips = feed.trips.group_by("pattern_id").aggregate([(name, "list") for name in voted]).to_pylist()
        votes = {
            row["pattern_id"]: {name: find_commonest(row[f"{name}_list"]) for name in voted} for row in trips
        }
        for row in feed.patterns.to_pylist():
            # A version with no digest was stored without its trips' headsigns, so its row is all there is.
            rows[row["pattern_id"]] = row | votes[row["pattern_id"]] if feed.digest else row
    return PATTERNS.from_records([rows[key] for key in sorted(rows)])


def find_feed_in_force(feeds: Sequence[Feed], day: date) -> Feed | None:
    """Look up the version that was chosen for a date, if any covers it.

    `bustr_transit.versions.choice` chooses. Until it has, or if its choice is not among these, the covering
    version of highest precedence stands in.
    """
    covering = (feed for feed in feeds if feed.start_date <= day <= feed.end_date)
    return max(covering, key=lambda feed: (day in feed.dates_in_force, feed.precedence), default=None)


def load_feeds(lake: Lake, agency_id: str, first: date = date.min, last: date = date.max) -> list[Feed]:
    """Read an agency's stored versions, lowest precedence first: all, or those in force on some dates."""
    wanted = (pc.field("start_date") <= last) & (pc.field("end_date") >= first)
    if (first, last) != (date.min, date.max):
        of_dates = (pc.field("agency_id") == agency_id) & DateRange(first, last).covers()
        if chosen := lake.read(FEED_DATES, columns=["feed_id"], where=of_dates):
            wanted &= pc.field("feed_id").isin(pc.unique(chosen["feed_id"]))
    return _load(lake, agency_id, wanted, {table: table.names for table in _PARTS})


def load_named_feeds(lake: Lake, agency_id: str, feed_ids: Sequence[str]) -> list[Feed]:
    """Read some of an agency's stored versions, lowest precedence first."""
    named = pc.field("feed_id").isin(pa.array(feed_ids, pa.string()))
    return _load(lake, agency_id, named, {table: table.names for table in _PARTS})


def load_calendars(lake: Lake, agency_id: str) -> list[Feed]:
    """Read all of an agency's stored versions, but only which trips they run when: the rest is large."""
    columns = {
        TRIPS: [*TRIPS.key, "route_id", "pattern_id", "direction_id", "service_id", "headsign"],
        SERVICE_DATES: SERVICE_DATES.names,
    }
    return _load(lake, agency_id, pc.scalar(True), columns)


def _load(lake: Lake, agency_id: str, wanted: pc.Expression, columns: dict[Table, list[str]]) -> list[Feed]:
    """Read the wanted rows of `feeds` with these columns of their parts. Other parts are left empty."""
    of_agency = pc.field("agency_id") == agency_id
    described = lake.read(FEEDS, where=of_agency & wanted).sort_by("precedence")
    of_feeds = of_agency & pc.field("feed_id").isin(described["feed_id"].combine_chunks())
    stored = {table: lake.read(table, columns=names, where=of_feeds) for table, names in columns.items()}
    chosen = lake.read(FEED_DATES, where=of_feeds)
    patterns = lake.read(PATTERNS, where=of_agency).sort_by("pattern_id")
    feeds = []
    for row in described.to_pylist():
        of_feed = pc.field("feed_id") == row["feed_id"]
        parts = {table.name: table.empty() for table in _PARTS} | {
            table.name: rows.filter(of_feed).sort_by([(name, "ascending") for name in table.key])
            for table, rows in stored.items()
        }
        pattern_ids = row["pattern_ids"] or pc.unique(parts["trips"]["pattern_id"])
        used = patterns.filter(pc.field("pattern_id").isin(pattern_ids))
        dates = frozenset(chosen.filter(of_feed)["service_date"].to_pylist())
        feeds.append(Feed(**row, **parts, patterns=used, dates_in_force=dates))
    return feeds
