"""What each day of the derived tables depends on. A day is rebuilt when any of it changes.

Fingerprints are stored in `builds` and go into run ids, so changing how one is computed rebuilds every week.
"""

from dataclasses import dataclass
from datetime import date, timedelta

import pyarrow.compute as pc

from bustr_transit.feeds.files import list_files
from jobs.ledger.builds import Fingerprints, read_fingerprints
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.run import Run
from schemas.table import Table
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.observations import PINGS, ROAD_LINKS, ROAD_PROFILES, ROAD_SPEEDS, WEATHER
from schemas.tables.timetable import FEEDS


@dataclass(frozen=True)
class NetworkVersion:
    """The dates that one GTFS version covers, and the fingerprint of the network that is built from it."""

    start_date: date
    end_date: date
    fingerprint: str


def fingerprint_networks(run: Run, agency: Agency) -> list[NetworkVersion]:
    """Fingerprint the network of each GTFS version in `feeds`, lowest precedence first.

    A version reuses the segments of those before it, so its fingerprint includes theirs.
    """
    feeds = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).sort_by("precedence").to_pylist()
    if not feeds:
        raise NotEnoughDataError(
            f"Agency {agency.id} has no timetable in {run.lake.root}", "Run `bustr ingest` first."
        )
    roads = [file.signature for file in list_files(agency.osm, run.config.storage)] if agency.osm else []
    fingerprint = content_id(run.config.network.model_dump_json(), roads, agency.route_types)
    networks = []
    for feed in feeds:
        fingerprint = content_id(fingerprint, feed["feed_id"])
        networks.append(NetworkVersion(feed["start_date"], feed["end_date"], fingerprint))
    return networks


def fingerprint_trajectories(
    run: Run, agency: Agency, source: Table, networks: list[NetworkVersion]
) -> Fingerprints:
    """Fingerprint each day's matching: its rows of `source`, the network in force, and `[matching]`."""
    observed = read_fingerprints(run.lake, agency.id, source)
    # A trip's service date may be the day before or after that of its pings.
    margin_days = 1 if source is PINGS else 0
    settings = run.config.matching.model_dump_json()

    def fingerprint(day: date) -> str:
        covering = [n.fingerprint for n in networks if n.start_date <= day <= n.end_date]
        in_force = covering[-1:]  # empty if no version covers the day
        return content_id(_list_around(observed, day, margin_days, margin_days), in_force, settings)

    return {day: fingerprint(day) for day in observed}


def fingerprint_shingles(run: Run, agency: Agency) -> Fingerprints:
    """Fingerprint each day's shingles: its history of matching, weather, road speeds and the settings."""
    matched, weather, road_speeds = (
        read_fingerprints(run.lake, agency.id, table) for table in (TRAJECTORIES, WEATHER, ROAD_SPEEDS)
    )
    settings = run.config.model_dump_json(include={"shingles", "speeds"})
    roads = [_digest_rows(run, agency, table) for table in (ROAD_LINKS, ROAD_PROFILES)]
    return {
        day: content_id(
            _list_around(matched, day, days_before=run.config.speeds.history_days),
            _list_around(weather, day),
            _list_around(road_speeds, day),
            roads,
            settings,
        )
        for day in matched
    }


def _list_around(
    fingerprints: Fingerprints, day: date, days_before: int = 1, days_after: int = 1
) -> list[str | None]:
    """List the fingerprints of a day and its neighbours, with None for a day that has no rows."""
    return [fingerprints.get(day + timedelta(days=offset)) for offset in range(-days_before, days_after + 1)]


def _digest_rows(run: Run, agency: Agency, table: Table) -> str:
    """Digest a table that has no dates, and so no fingerprints in `builds`."""
    rows = run.lake.read(table, where=pc.field("agency_id") == agency.id)
    return content_id(rows.sort_by([(name, "ascending") for name in table.key]).to_pydict())
