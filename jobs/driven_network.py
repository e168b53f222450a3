"""What stands in for GTFS where an agency has none: its stops, and the patterns that were driven."""

import logging

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.stops import read_stop_list
from bustr_transit.network.driven_feeds import VISIT_COLUMNS, assemble_feeds, list_driven_patterns
from bustr_transit.timetable import Feed
from expectations.gate import Publication
from jobs.ledger.builds import find_stale_weeks, read_fingerprints, record_build
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.run import Run
from schemas.tables.driven import DRIVEN_PATTERNS, LISTED_STOPS
from schemas.tables.observations import REPORTED_VISITS
from schemas.tables.timetable import FEEDS, PATTERNS, ROUTES, STOPS
from schemas.weeks import days_of

log = logging.getLogger(__name__)


def ingest_stops(run: Run, agency: Agency, publication: Publication) -> None:
    """Add the agency's list of stops to `listed_stops`. One that has left the list stays, for old weeks."""
    listed = read_stop_list(list_files(str(agency.stops), run.config.storage), agency)
    stored = _read_stops(run, agency)
    gone = stored.filter(~pc.field("stop_id").isin(listed["stop_id"].combine_chunks()))
    if not (stops := pa.concat_tables([listed, gone]).sort_by("stop_id")).equals(stored):
        publication.add(LISTED_STOPS, stops, {"agency_id": [agency.id]})


def publish_driven_feeds(run: Run, agency: Agency) -> None:
    """Bring `driven_patterns` up to date, and the versions in `feeds` that are made from them.

    This runs on the driver, a day at a time, and commits at once, since the network is built from the lake.
    """
    if not len(stops := _read_stops(run, agency)):
        raise NotEnoughDataError(
            f"Agency {agency.id} has no stops in {run.lake.root}", "Run `bustr ingest` first."
        )
    _update_patterns(run, agency, stops)
    feeds = assemble_feeds(
        run.lake.read(DRIVEN_PATTERNS, where=pc.field("agency_id") == agency.id), stops, agency
    )
    if not feeds:
        raise NotEnoughDataError(
            f"No trip of agency {agency.id} calls at two of the stops in {agency.stops}",
            "`bustr check` compares the stop ids of the two files.",
        )
    _replace_feeds(run, agency, feeds)


def _read_stops(run: Run, agency: Agency) -> pa.Table:
    return run.lake.read(LISTED_STOPS, where=pc.field("agency_id") == agency.id).sort_by("stop_id")


def _update_patterns(run: Run, agency: Agency, stops: pa.Table) -> None:
    digest = content_id(stops.drop_columns("stop_name").to_pydict())
    observed = read_fingerprints(run.lake, agency.id, REPORTED_VISITS)
    wanted = {day: content_id(fingerprint, digest) for day, fingerprint in observed.items()}
    if not (weeks := find_stale_weeks(run, agency.id, DRIVEN_PATTERNS, wanted)):
        return
    found = []
    for week in weeks:
        on_days = (
            (pc.field("agency_id") == agency.id) & (pc.field("service_date") == d) for d in days_of(week)
        )
        parts = (run.lake.read(REPORTED_VISITS, [week], columns=VISIT_COLUMNS, where=day) for day in on_days)
        found.append(list_driven_patterns(parts, stops, week))
    publication = Publication(run.lake, "match", run.home, agency.id)
    with record_build(publication, agency.id, DRIVEN_PATTERNS, weeks, wanted):
        publication.add(DRIVEN_PATTERNS, pa.concat_tables(found), {"week": weeks, "agency_id": [agency.id]})
    publication.commit()


def _replace_feeds(run: Run, agency: Agency, feeds: list[Feed]) -> None:
    """Store these versions in place of the driven ones. Any that came from GTFS stay, and rank above them."""
    stored = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).sort_by("precedence")
    is_driven = pc.field("pattern_ids").is_valid()
    tables = [feed.tables() for feed in feeds]
    rows = [*(of_feed[FEEDS].to_pylist()[0] for of_feed in tables), *stored.filter(~is_driven).to_pylist()]
    ranked = FEEDS.from_records([row | {"precedence": number} for number, row in enumerate(rows)])
    if ranked.equals(stored):
        return
    log.info("  no GTFS: %d patterns were driven lately", len(feeds[-1].patterns))
    feed_ids = sorted({*stored.filter(is_driven)["feed_id"].to_pylist(), *(feed.feed_id for feed in feeds)})
    publication = Publication(run.lake, "match", run.home, agency.id)
    for table in (ROUTES, STOPS):
        parts = pa.concat_tables(of_feed[table] for of_feed in tables)
        publication.add(table, parts, {"agency_id": [agency.id], "feed_id": feed_ids})
    patterns = {row["pattern_id"]: row for feed in feeds for row in feed.patterns.to_pylist()}
    publication.merge(PATTERNS, PATTERNS.from_records(list(patterns.values())), agency.id)
    publication.add(FEEDS, ranked, {"agency_id": [agency.id]})
    publication.commit()
