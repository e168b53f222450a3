"""Put an agency's GTFS versions in order, by their own dates and by which overwrote which."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs.publication import restate
from bustr_transit.timetable import Feed
from bustr_transit.versions.handovers import apply_handovers, is_within, list_changed_names, record_handovers
from bustr_transit.versions.ranking import rank_feeds
from schemas.lake import Lake
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.tables.timetable import FEED_HANDOVERS, FEEDS
from schemas.weeks import service_dates_of

# A tracker with a wrong clock, or the small hours after a week's end, put a few rows on later days. A week
# or a day counts as observed only with this share of the rows of the fullest one.
_WEEK_SHARE, _DAY_SHARE = 0.01, 0.05


def order_versions(
    lake: Lake, feeds: Sequence[Feed], holders: Mapping[str, Collection[str]]
) -> tuple[list[Feed], pa.Table]:
    """Rank the versions, and return them with the agency's rows of `feed_handovers`.

    `holders` has the ids of the versions that each file or folder holds now.
    """
    agency_id, timezone = feeds[0].agency_id, feeds[0].timezone
    of_agency = pc.field("agency_id") == agency_id
    log = lake.read(FEED_HANDOVERS, where=of_agency)
    if not len(log):
        log = record_handovers(log, agency_id, _list_unlogged_holders(lake, of_agency, holders), None)
    is_overwritten = not set(list_changed_names(log, holders)).isdisjoint(log["name"].to_pylist())
    first_unseen = _find_first_unseen_date(lake, of_agency, timezone) if is_overwritten else None
    log = record_handovers(log, agency_id, holders, first_unseen)
    stated = [restate(feed) if feed.has_timetable else feed for feed in feeds]
    return rank_feeds(apply_handovers(stated, log)), log


def _list_unlogged_holders(
    lake: Lake, of_agency: pc.Expression, names: Collection[str]
) -> dict[str, list[str]]:
    """Find what these names held when a release that kept no such log last read them."""
    rows = lake.read(FEEDS, where=of_agency & pc.field("digest").is_null()).sort_by("precedence").to_pylist()
    return find_holders(names, {row["source"]: row["feed_id"] for row in rows})


def find_holders(names: Collection[str], feed_ids: Mapping[str, str]) -> dict[str, list[str]]:
    """List the versions in each file or folder. `feed_ids` are by `source`, which may lie inside one."""
    return {name: [key for source, key in feed_ids.items() if is_within(source, name)] for name in names}


def _find_first_unseen_date(lake: Lake, of_agency: pc.Expression, timezone: str) -> date | None:
    """Find the day after the last for which the agency has pings or stop visits; None if it has none."""
    today, last_days = datetime.now(UTC).date(), []
    for table, column in ((PINGS, "event_time"), (REPORTED_VISITS, "service_date")):
        counts = {week: lake.dataset(table, [week]).count_rows(of_agency) for week in lake.weeks(table)}
        if weeks := [week for week, rows in counts.items() if rows > _WEEK_SHARE * max(counts.values())]:
            times = lake.read(table, weeks[-1:], columns=[column], where=of_agency)[column]
            days = pc.value_counts(service_dates_of(times, timezone) if table is PINGS else times).to_pylist()
            fullest = max(day["counts"] for day in days)
            last_days += [day["values"] for day in days if day["counts"] > _DAY_SHARE * fullest]
    return min(max(last_days), today) + timedelta(days=1) if last_days else None
