"""The match stage's first step: lay an agency's GTFS versions on the streets."""

import pyarrow as pa

from bustr_transit.network.build import build_networks
from bustr_transit.timetable import load_feeds
from expectations.gate import Publication
from jobs.ledger.builds import read_fingerprints, record_build
from jobs.ledger.fingerprints import NetworkVersion
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.tables.network import PATHS, SEGMENTS
from schemas.weeks import week_of


def publish_network(run: Run, agency: Agency, networks: list[NetworkVersion]) -> None:
    """Turn the timetable's tables into `segments` and `paths`, unless those are up to date.

    This runs on the driver, and commits at once, since the executors read the network from the lake.
    """
    # The last version's fingerprint covers all those before it, so `builds` needs just one entry.
    wanted = {networks[0].start_date: networks[-1].fingerprint}
    stored = read_fingerprints(run.lake, agency.id, PATHS)
    if stored == wanted and not run.force:
        return
    built = build_networks(load_feeds(run.lake, agency.id), agency, run.config.network, run.config.storage)
    publication = Publication(run.lake, "match", run.home)
    with record_build(publication, agency.id, PATHS, {week_of(day) for day in {*stored, *wanted}}, wanted):
        publication.merge(SEGMENTS, pa.concat_tables(network.segments for network in built), agency.id)
        paths = pa.concat_tables(network.paths for network in built)
        publication.add(PATHS, paths, {"agency_id": [agency.id]})
    publication.commit()
