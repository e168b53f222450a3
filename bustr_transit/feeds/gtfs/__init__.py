"""GTFS: every version of an agency's timetable, checked and reduced to its bus patterns."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence

import pyarrow as pa

from bustr_transit.feeds.files import describe_location
from bustr_transit.feeds.gtfs.discovery import find_versions
from bustr_transit.feeds.gtfs.feed_files import FeedFiles
from bustr_transit.feeds.gtfs.version import NoBusesError, read_version
from bustr_transit.timetable import Feed
from bustr_transit.versions.choice import put_in_force
from bustr_transit.versions.ranking import order_copies, rank_feeds
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.weeks import week_of

log = logging.getLogger(__name__)


def read_feeds(agency: Agency, storage: Storage) -> list[tuple[Feed, pa.Table]]:
    """Read each GTFS version as a `Feed` and its `rejected_rows`, lowest precedence first.

    Copies of a version count once.
    """
    versions, without_buses = read_versions(find_versions(agency, storage), agency)
    if not versions:
        raise explain_no_feed(agency, without_buses)
    rejected = {feed.source: rows for feed, rows in versions}
    copies = defaultdict(list)
    for feed, _ in versions:
        copies[feed.feed_id].append(feed)
    feeds = rank_feeds(order_copies(alike)[0] for alike in copies.values())
    return [(feed, rejected[feed.source]) for feed in put_in_force(feeds)]


def read_versions(
    found: Iterable[FeedFiles], agency: Agency
) -> tuple[list[tuple[Feed, pa.Table]], list[NoBusesError]]:
    """Read the versions that have buses, with their `rejected_rows`, and say why the others have none."""
    versions, without_buses = [], []
    for feed_files in found:
        try:
            feed = read_version(feed_files, agency)
        except NoBusesError as error:  # some agencies publish a rail feed beside the bus one
            log.warning("%s; passed over", error.cause)
            without_buses.append(error)
            continue
        versions.append((feed, feed_files.build_rejected_rows(week_of(feed.start_date))))
        _log_summary(feed, feed_files)
    return versions, without_buses


def explain_no_feed(agency: Agency, without_buses: Sequence[NoBusesError]) -> InputError:
    """Build the error for an agency whose `gtfs` has no version with buses."""
    if without_buses:
        return without_buses[0]
    return InputError(
        f"{describe_location(agency.gtfs)}: no GTFS feed here",
        "Set `gtfs` to a zip or folder with stops.txt, trips.txt and the rest, or to a folder of them.",
    )


def _log_summary(feed: Feed, feed_files: FeedFiles) -> None:
    counts = feed.trips.num_rows, feed.patterns.num_rows
    log.info("%s: %d trips on %d patterns, %s to %s", feed.source, *counts, feed.start_date, feed.end_date)
    if set_aside := feed_files.describe_rejections():
        log.warning("%s: rows set aside: %s", feed.source, set_aside)
