"""What each GTFS version's network was laid with, what it should be laid with, and what came of it."""

import hashlib
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import pyarrow.compute as pc

from bustr_transit.feeds.files import SourceFile, list_files
from bustr_transit.timetable import load_calendars
from bustr_transit.versions.choice import put_in_force
from bustr_transit.versions.reported_trips import load_reported_trips
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.run import Run
from schemas.tables.network import PATHS
from schemas.tables.timetable import FEEDS

_CHUNK_BYTES = 2**22


@dataclass(frozen=True)
class NetworkVersion:
    """The dates on which one GTFS version is in force, and the fingerprint of its timetable and network."""

    dates: frozenset[date]
    fingerprint: str


class Laying(NamedTuple):
    """One version's stored paths: what they were laid with, and a digest of them."""

    laid_with: str
    digest: str


def list_wanted_layings(run: Run, agency: Agency) -> dict[str, str]:
    """Map each stored version's id to what its paths should be laid with, lowest precedence first."""
    feeds = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).sort_by("precedence").to_pylist()
    if not feeds:
        raise NotEnoughDataError(
            f"Agency {agency.id} has no timetable in {run.lake.root}", "Run `bustr ingest` first."
        )
    roads = (
        [_digest_content(file) for file in list_files(agency.osm, run.config.storage)] if agency.osm else []
    )
    settings = run.config.network.model_dump_json()
    return {
        feed["feed_id"]: content_id(settings, roads, feed["digest"], feed["pattern_ids"]) for feed in feeds
    }


def read_layings(lake: Lake, agency_id: str) -> dict[str, Laying]:
    """Describe the stored paths of each version that has any."""
    paths = lake.read(
        PATHS, columns=["feed_id", "laid_with", "digest"], where=pc.field("agency_id") == agency_id
    )
    versions = paths.group_by("feed_id").aggregate([("laid_with", "min"), ("digest", "distinct")])
    return {
        row["feed_id"]: Laying(row["laid_with_min"] or "", content_id(*sorted(row["digest_distinct"])))
        for row in versions.to_pylist()
    }


def fingerprint_networks(run: Run, agency: Agency) -> list[NetworkVersion]:
    """Fingerprint each version by its own timetable and paths, so that no other version can change that.

    A version that has yet to be laid, or was laid with other settings, matches no stored fingerprint.
    """
    wanted, laid = list_wanted_layings(run, agency), read_layings(run.lake, agency.id)
    current = {
        feed_id: paths.digest for feed_id, paths in laid.items() if paths.laid_with == wanted.get(feed_id)
    }
    feeds = put_in_force(load_calendars(run.lake, agency.id), load_reported_trips(run.lake, agency.id))
    return [
        NetworkVersion(feed.dates_in_force, content_id(feed.feed_id, feed.digest, current.get(feed.feed_id)))
        for feed in feeds
    ]


@lru_cache(16)
def _digest_content(file: SourceFile) -> str:
    """Digest a file's bytes, so that touching or copying it changes nothing."""
    digest = hashlib.sha256()
    with file.open_raw() as content:
        while chunk := content.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()
