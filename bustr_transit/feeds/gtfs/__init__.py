"""GTFS: every version of an agency's timetable, checked and reduced to its bus patterns."""

import logging
import re
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import pyarrow as pa

from bustr_transit.feeds.files import describe_location
from bustr_transit.feeds.gtfs.discovery import find_versions
from bustr_transit.feeds.gtfs.feed_files import FeedFiles
from bustr_transit.feeds.gtfs.version import NoBusesError, read_version
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.weeks import week_of

log = logging.getLogger(__name__)


class _Version(NamedTuple):
    rank: tuple[date, str, str]
    feed: Feed
    rejected: pa.Table


def read_feeds(agency: Agency, storage: Storage) -> list[tuple[Feed, pa.Table]]:
    """Read each GTFS version as a `Feed` and its `rejected_rows`, lowest precedence first.

    Copies of a version count once.
    """
    versions = sorted(_read_versions(agency, storage), key=lambda version: version.rank)
    last_copy = {version.feed.feed_id: at for at, version in enumerate(versions)}
    distinct = (versions[at] for at in sorted(last_copy.values()))
    return [(replace(version.feed, precedence=at), version.rejected) for at, version in enumerate(distinct)]


def _read_versions(agency: Agency, storage: Storage) -> list[_Version]:
    """Read the versions that have buses, raising an error if there is none."""
    versions, without_buses = [], []
    for feed_files in find_versions(agency, storage):
        try:
            feed = read_version(feed_files, agency)
        except NoBusesError as error:  # some agencies publish a rail feed beside the bus one
            without_buses.append(error)
            continue
        rejected = feed_files.build_rejected_rows(week_of(feed.start_date))
        versions.append(_Version(_rank(feed, feed_files), feed, rejected))
        _log_summary(feed, feed_files)
    if without_buses and not versions:
        raise without_buses[0]
    if not versions:
        raise InputError(
            f"{describe_location(agency.gtfs)}: no GTFS feed here",
            "Set `gtfs` to a zip or folder with stops.txt, trips.txt and the rest, or to a folder of them.",
        )
    for passed_over in without_buses:
        log.warning("%s; passed over", passed_over.cause)
    return versions


def _rank(feed: Feed, feed_files: FeedFiles) -> tuple[date, str, str]:
    """Rank a version by its start, then its `feed_version`, then its name; v10 comes after v9."""
    label = "".join(feed_files["feed_info.txt"]["feed_version"].drop_null()[:1].to_pylist())
    label, name = (re.sub(r"\d+", lambda number: number[0].zfill(20), text) for text in (label, feed.source))
    return feed.start_date, label, name


def _log_summary(feed: Feed, feed_files: FeedFiles) -> None:
    counts = feed.trips.num_rows, feed.patterns.num_rows
    log.info("%s: %d trips on %d patterns, %s to %s", feed.source, *counts, feed.start_date, feed.end_date)
    if set_aside := feed_files.describe_rejections():
        log.warning("%s: rows set aside: %s", feed.source, set_aside)
