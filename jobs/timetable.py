"""The ingest stage's first step: make the timetable's tables agree with the GTFS versions in the ledger."""

import logging
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.timetable import Feed, describe_patterns, load_calendars
from expectations.gate import Publication
from jobs.driven_network import ingest_stops
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import GTFS
from jobs.ledger.succession import order_versions
from jobs.ledger.timetables import LedgerVersions
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.timetable import (
    FEED_HANDOVERS,
    FEEDS,
    PATTERNS,
    ROUTES,
    SERVICE_DATES,
    SHAPES,
    STOPS,
    TRIPS,
)
from schemas.weeks import week_of

log = logging.getLogger(__name__)

# `routes` is written first and cleared last, so it tells of any version that a crash left in part.
_PARTS = (ROUTES, STOPS, TRIPS, SERVICE_DATES, SHAPES)


def ingest_timetable(run: Run, agency: Agency, publication: Publication) -> str:
    """Take in the agency's GTFS, store the versions that are new or changed, and return its time zone.

    Writes `feeds`, `routes`, `stops`, `trips`, `service_dates`, `shapes`, `patterns` and `feed_handovers`.
    A feed is small beside its pings, so this runs on the driver.
    """
    agency.check_network()
    if not agency.gtfs:
        ingest_stops(run, agency, publication)
        return str(agency.timezone)
    ledger = Ledger(run, agency, GTFS)
    ledger.take_in()
    versions = LedgerVersions(ledger)
    ledger.save(publication)

    stored = {feed.feed_id: feed for feed in load_calendars(run.lake, agency.id)}
    kept = {
        key: feed for key, feed in stored.items() if key in versions.holdings or _is_only_copy(feed, ledger)
    }
    read = _read_changed(run, versions, stored, kept)
    feeds = kept | {feed.feed_id: feed for feed, _ in read}
    if not any(feed.has_timetable for feed in feeds.values()):
        raise versions.explain_absence()
    ranked, handovers = order_versions(run.lake, list(feeds.values()), versions.list_holders())

    scope = {"agency_id": [agency.id]}
    described = pa.concat_tables(feed.tables()[FEEDS] for feed in ranked)
    is_changed = described.to_pylist() != [feed.tables()[FEEDS].to_pylist()[0] for feed in stored.values()]
    if len(handovers) != run.lake.dataset(FEED_HANDOVERS).count_rows(pc.field("agency_id") == agency.id):
        publication.add(FEED_HANDOVERS, handovers, scope)
    if read or is_changed:
        _add_parts(run, agency, read, list(kept.values()), publication)
        publication.add(PATTERNS, describe_patterns(ranked), scope)
        publication.add(FEEDS, described, scope)
        _log_takeovers(ranked, stored)
    _warn_if_newest_is_gone(ranked, versions)
    _clear_other_versions(run, agency, feeds, publication)
    return ranked[-1].timezone


def _is_only_copy(feed: Feed, ledger: Ledger) -> bool:
    """Tell whether a version came from stop visits, or before there was a ledger, and is not forgotten."""
    return feed.digest is None and feed.feed_id not in ledger.forgotten_versions


def _read_changed(
    run: Run, versions: LedgerVersions, stored: dict[str, Feed], kept: Collection[str]
) -> list[tuple[Feed, pa.Table]]:
    """Read the versions that are not stored as the ledger has them, with their `rejected_rows`.

    Rejected rows are known only by their file and week, so the versions that share those are read too.
    """
    changed = {
        feed_id
        for feed_id, holdings in versions.holdings.items()
        if run.force or feed_id not in stored or stored[feed_id].digest != holdings[-1].digest
    }
    read = [versions.read(key, stored[key].source if key in stored else None) for key in sorted(changed)]
    replaced = {_locate_rejections(feed) for key, feed in stored.items() if key not in kept}
    replaced |= {_locate_rejections(feed) for feed, _ in read}
    sharing = (
        key for key in versions.holdings.keys() - changed if _locate_rejections(stored[key]) in replaced
    )
    return read + [versions.read(key, stored[key].source) for key in sorted(sharing)]


def _locate_rejections(feed: Feed) -> tuple[str, str]:
    return feed.source, week_of(feed.start_date)


def _add_parts(
    run: Run,
    agency: Agency,
    read: Sequence[tuple[Feed, pa.Table]],
    kept: Sequence[Feed],
    publication: Publication,
) -> None:
    """Add the rows of the versions that were read. The other `kept` ones keep theirs."""
    for table in _PARTS if read else ():
        rows = pa.concat_tables(feed.tables()[table] for feed, _ in read)
        publication.add(
            table, rows, {"agency_id": [agency.id], "feed_id": [feed.feed_id for feed, _ in read]}
        )
    of_gtfs = (
        (pc.field("agency_id") == agency.id) & (pc.field("stage") == "ingest") & (pc.field("input") == GTFS)
    )
    staying = set(map(_locate_rejections, kept)) - {_locate_rejections(feed) for feed, _ in read}
    stored = run.lake.read(REJECTED_ROWS, {week for _, week in staying}, where=of_gtfs)
    places = zip(stored["source"].to_pylist(), stored["week"].to_pylist(), strict=True)
    stays = pa.array([(source.rpartition("/")[0], week) in staying for source, week in places], pa.bool_())
    rejected = pa.concat_tables([stored.filter(stays), *(rows for _, rows in read)])
    publication.add(REJECTED_ROWS, rejected, {"agency_id": [agency.id], "stage": ["ingest"], "input": [GTFS]})


def _clear_other_versions(
    run: Run, agency: Agency, feed_ids: Collection[str], publication: Publication
) -> None:
    """Delete the rows of versions that `feeds` no longer lists."""
    listed = run.lake.read(ROUTES, columns=["feed_id"], where=pc.field("agency_id") == agency.id)["feed_id"]
    if others := sorted(set(listed.to_pylist()) - set(feed_ids)):
        for table in reversed(_PARTS):
            publication.add(table, table.empty(), {"agency_id": [agency.id], "feed_id": others})


def _warn_if_newest_is_gone(feeds: Sequence[Feed], versions: LedgerVersions) -> None:
    """Warn if the newest version's file was taken away, since whoever did so may mean to withdraw it."""
    newest = feeds[-1]
    present = {key for key, held in versions.holdings.items() if any(each.entry.is_present for each in held)}
    is_rolled_back = any(feed.takeover_dates for feed in feeds if feed.feed_id in present)
    if present and newest.feed_id not in present and not is_rolled_back:
        log.warning(
            "  %s is gone, but its version still holds. To withdraw it, use `bustr forget --gtfs %s`",
            newest.source,
            newest.feed_id,
        )


def _log_takeovers(feeds: Sequence[Feed], stored: dict[str, Feed]) -> None:
    for feed in feeds:
        earlier = stored[feed.feed_id].takeover_dates if feed.feed_id in stored else None
        for day in sorted(set(feed.takeover_dates or ()) - set(earlier or ())):
            log.info(
                "  %s was overwritten: the new version (%s) holds from %s, and earlier days keep theirs. If "
                "the old one was wrong, `bustr forget --gtfs` hands them over",
                feed.source,
                feed.feed_id,
                day,
            )
