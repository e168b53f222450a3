"""GTFS: every version of an agency's timetable, checked and reduced to its bus patterns."""

import logging
import re
from dataclasses import replace
from datetime import date

import pyarrow as pa

from bustr_transit.feeds.gtfs.discovery import find_versions
from bustr_transit.feeds.gtfs.sheets import Sheets
from bustr_transit.feeds.gtfs.version import NoBusesError, read_version
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.weeks import week_of

log = logging.getLogger(__name__)


def read_feeds(agency: Agency, storage: Storage) -> list[tuple[Feed, pa.Table]]:
    """Each version with its `rejected_rows`, lowest precedence first. Copies of a version count once."""
    found, without_buses = [], []
    for sheets in find_versions(agency, storage):
        try:
            feed = read_version(sheets, agency)
        except NoBusesError as error:  # some agencies publish a rail feed beside the bus one
            without_buses.append(error)
            continue
        found.append((_rank(feed, sheets), feed, sheets.rejected_rows(week_of(feed.start_date))))
        _announce(feed, sheets)
    if without_buses and not found:
        raise without_buses[0]
    if not found:
        raise InputError(
            f"{agency.gtfs}: no GTFS feed here",
            "Set `gtfs` to a zip or folder with stops.txt, trips.txt and the rest, or to a folder of them.",
        )
    for passed_over in without_buses:
        log.warning("%s; passed over", passed_over.cause)
    found.sort(key=lambda version: version[0])
    last_copy = {feed.feed_id: at for at, (_, feed, _) in enumerate(found)}
    distinct = (found[at] for at in sorted(last_copy.values()))
    return [(replace(feed, precedence=at), rejected) for at, (_, feed, rejected) in enumerate(distinct)]


def _rank(feed: Feed, sheets: Sheets) -> tuple[date, str, str]:
    """The later start wins, then the later `feed_version`, then the later name; v10 comes after v9."""
    label = "".join(sheets["feed_info.txt"]["feed_version"].drop_null()[:1].to_pylist())
    label, name = (re.sub(r"\d+", lambda number: number[0].zfill(20), text) for text in (label, feed.source))
    return feed.start_date, label, name


def _announce(feed: Feed, sheets: Sheets) -> None:
    counts = feed.trips.num_rows, feed.patterns.num_rows
    log.info("%s: %d trips on %d patterns, %s to %s", feed.source, *counts, feed.start_date, feed.end_date)
    if set_aside := sheets.describe_rejections():
        log.warning("%s: rows set aside: %s", feed.source, set_aside)
