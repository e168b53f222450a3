"""The ingest stage's first step: take in an agency's GTFS versions."""

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs import read_feeds
from expectations.gate import Publication
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import GTFS
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.timetable import FEEDS, PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS


def ingest_timetable(run: Run, agency: Agency, publication: Publication) -> str:
    """Add the agency's GTFS versions to those stored, and return its time zone.

    Writes `feeds`, `routes`, `stops`, `trips`, `service_dates`, `shapes` and `patterns`. A feed is small
    beside its pings, so this runs on the driver.
    """
    agency.check_network()
    ledger = Ledger(run, agency, GTFS)
    ledger.take_in()
    ledger.save(publication)
    settings = agency.model_dump_json(include={"route_types", "encoding"})
    unread = [entry for entry in ledger.current if entry.reading != settings]
    stored = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).sort_by("precedence")
    if len(stored) and not unread and not run.force:
        return stored["timezone"][-1].as_py()

    feeds, rejected = zip(*read_feeds(agency, run.config.storage), strict=True)
    tables = {table: pa.concat_tables(feed.tables()[table] for feed in feeds) for table in feeds[0].tables()}
    feed_ids = [feed.feed_id for feed in feeds]
    for table in (ROUTES, STOPS, TRIPS, SERVICE_DATES, SHAPES):
        publication.add(table, tables[table], {"agency_id": [agency.id], "feed_id": feed_ids})
    publication.merge(PATTERNS, tables[PATTERNS], agency.id)
    scope = {"agency_id": [agency.id], "stage": ["ingest"], "input": ["gtfs"]}
    publication.add(REJECTED_ROWS, pa.concat_tables(rejected), scope)

    # A version whose file is gone still serves the dates that no present one covers.
    versions = pa.concat_tables([stored.filter(~pc.field("feed_id").isin(feed_ids)), tables[FEEDS]])
    ranked = versions.drop_columns("precedence").append_column("precedence", pa.array(range(len(versions))))
    publication.add(FEEDS, ranked, {"agency_id": [agency.id]})
    for entry in unread:
        entry.reading = settings
    return feeds[-1].timezone
