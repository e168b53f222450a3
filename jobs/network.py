"""Lay each GTFS version's patterns on shared segments. This is done once per version, on the driver."""

from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import list_files
from bustr_transit.network.build import build_networks
from bustr_transit.timetable import load_feeds
from expectations.gate import Publication
from jobs.builds import Fingerprints, building, built
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.run import Run
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.timetable import FEEDS
from schemas.weeks import week_of


def build_network(run: Run, agency: Agency) -> list[tuple[date, date, str]]:
    """Returns each version's first and last date and its network's fingerprint, lowest precedence first."""
    lake = run.lake
    versions = lake.read(FEEDS, where=pc.field("agency_id") == agency.id).sort_by("precedence").to_pylist()
    if not versions:
        raise NotEnoughDataError(
            f"Agency {agency.id} has no timetable in {lake.root}", "Run `bustr ingest` first."
        )
    roads = [file.signature for file in list_files(agency.osm, run.config.storage)] if agency.osm else []
    fingerprint = content_id(run.config.network.model_dump_json(), roads, agency.route_types)
    spans = []
    for version in versions:  # a version reuses the segments of those before it
        fingerprint = content_id(fingerprint, version["feed_id"])
        spans.append((version["start_date"], version["end_date"], fingerprint))

    wanted: Fingerprints = {spans[0][0]: fingerprint}
    stored = built(lake, agency.id, PATHS)
    if run.force or stored != wanted:
        networks = build_networks(load_feeds(lake, agency.id), agency, run.config.network, run.config.storage)
        publication = Publication(lake, "match", run.home)
        with building(publication, agency.id, PATHS, {week_of(day) for day in {*stored, *wanted}}, wanted):
            publication.merge(SEGMENTS, pa.concat_tables(n.segments for n in networks), agency.id)
            publication.add(PATHS, pa.concat_tables(n.paths for n in networks), {"agency_id": [agency.id]})
        publication.commit()
    return spans
