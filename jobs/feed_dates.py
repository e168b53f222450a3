"""Store which GTFS version holds on each date, with the reported trip ids that the choice rests on."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.timetable import Feed, load_calendars
from bustr_transit.versions.choice import REASONS, choose_feeds
from bustr_transit.versions.reported_trips import REPORTING_COLUMNS, index_reported_trips, list_reported_trips
from expectations.gate import Publication
from jobs.ledger.builds import read_fingerprints
from schemas.config.agency import Agency
from schemas.ids import content_id
from schemas.run import Run
from schemas.table import Table
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.tables.timetable import FEED_DATES, REPORTED_TRIPS
from schemas.weeks import week_of

log = logging.getLogger(__name__)


def publish_feed_dates(run: Run, agency: Agency, publication: Publication) -> None:
    """Add `reported_trips` and `feed_dates` to the publication, if they have changed."""
    feeds, scope = load_calendars(run.lake, agency.id), {"agency_id": [agency.id]}
    stored_trips, stored_dates = (
        run.lake.read(table, where=pc.field("agency_id") == agency.id).sort_by("service_date")
        for table in (REPORTED_TRIPS, FEED_DATES)
    )
    has_choice = sum(feed.has_timetable for feed in feeds) > 1
    trips = _update_trips(run, agency, feeds[-1].timezone, stored_trips) if has_choice else stored_trips[:0]
    if trips["fingerprint"].to_pylist() != stored_trips["fingerprint"].to_pylist():
        publication.add(REPORTED_TRIPS, trips, scope)
    chosen = choose_feeds(feeds, index_reported_trips(trips))
    if not chosen.equals(stored_dates):
        publication.add(FEED_DATES, chosen, scope)
        _log_choice(
            chosen.filter(pc.field("service_date").isin(trips["service_date"].combine_chunks())), feeds
        )


def _update_trips(run: Run, agency: Agency, timezone: str, stored: pa.Table) -> pa.Table:
    """Return the rows of `reported_trips`, reading again only the weeks whose observations have changed."""
    sources = [
        table for table, location in ((PINGS, agency.avl), (REPORTED_VISITS, agency.stop_visits)) if location
    ]
    built = [read_fingerprints(run.lake, agency.id, table) for table in sources]
    wanted = {day: content_id(day, *(own.get(day) for own in built)) for own in built for day in own}
    kept = stored.filter(pc.field("fingerprint").isin(pa.array(wanted.values(), pa.string())))
    days = sorted(wanted.keys() - set(kept["service_date"].to_pylist()))
    found = _read_trip_ids(run, agency, timezone, sources, sorted(set(map(week_of, days))))
    rows = REPORTED_TRIPS.build(
        agency_id=agency.id,
        service_date=days,
        trip_ids=[sorted(found[day]) for day in days],
        fingerprint=[wanted[day] for day in days],
    )
    return pa.concat_tables([kept, rows]).sort_by("service_date")


def _read_trip_ids(
    run: Run, agency: Agency, timezone: str, sources: Sequence[Table], weeks: list[str]
) -> dict[date, set[str]]:
    found = defaultdict(set)
    for table in sources:
        dataset = run.lake.dataset(table, weeks)
        for batch in dataset.to_batches(REPORTING_COLUMNS[table], pc.field("agency_id") == agency.id):
            for day, trip_ids in list_reported_trips(pa.table(batch), timezone).items():
                found[day].update(trip_ids.to_pylist())
    return found


def _log_choice(chosen: pa.Table, feeds: Sequence[Feed]) -> None:
    """Say which version holds on the days with buses, where there was more than one to choose from."""
    sources = {feed.feed_id: feed.source for feed in feeds}
    contested = chosen.filter(pc.field("reason") != "only_version")
    spans = contested.group_by(["feed_id", "reason"]).aggregate([("service_date", "list")]).to_pylist()
    for span in sorted(spans, key=lambda span: min(span["service_date_list"])):
        days, feed_id = span["service_date_list"], span["feed_id"]
        period = f"{len(days)} days from {min(days)} to {max(days)}" if len(days) > 1 else days[0]
        log.info("  %s (%s) holds on %s: %s", sources[feed_id], feed_id, period, REASONS[span["reason"]])
