"""The GTFS versions that the ledger holds. Each input is read once, and its entry notes what was in it."""

import json
import logging
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import describe_location
from bustr_transit.feeds.gtfs import explain_no_feed, read_versions
from bustr_transit.feeds.gtfs.discovery import find_versions_in_file
from bustr_transit.feeds.gtfs.publication import restate
from bustr_transit.feeds.gtfs.version import NoBusesError
from bustr_transit.timetable import Feed
from bustr_transit.versions.ranking import order_copies
from jobs.ledger.entries import Entry
from jobs.ledger.inputs import Ledger
from schemas.errors import InputError
from schemas.tables.audit import REJECTED_ROWS

log = logging.getLogger(__name__)


class Holding(NamedTuple):
    """An entry that holds a version, and the digest of the version as it has it."""

    entry: Entry
    digest: str


class LedgerVersions:
    """The GTFS versions in one agency's ledger, less those that were forgotten."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._read: dict[str, list[tuple[Feed, pa.Table]]] = {}  # by entry
        self._without_buses: list[NoBusesError] = []
        settings = ledger.agency.model_dump_json(include={"route_types", "encoding"})
        self.holdings: dict[str, list[Holding]] = defaultdict(list)  # by feed_id, oldest first
        for entry in ledger.current:
            if entry.settings != settings or not entry.reading or ledger.run.force:
                entry.reading = json.dumps({feed.feed_id: feed.digest for feed, _ in self._open(entry)})
                entry.settings, entry.has_undated_rows = settings, True
            for feed_id, digest in json.loads(entry.reading).items():
                if feed_id not in ledger.forgotten_versions:
                    self.holdings[feed_id].append(Holding(entry, digest))

    def list_holders(self) -> dict[str, set[str]]:
        """Map each file's or folder's name to the versions that it holds, or held when it was last there."""
        holders = defaultdict(set)
        for feed_id, holdings in self.holdings.items():
            for entry, _ in holdings:
                for name in (name for name, tenure in entry.tenures.items() if tenure.until is None):
                    holders[name].add(feed_id)
        return holders

    def read(self, feed_id: str, source: str | None) -> tuple[Feed, pa.Table]:
        """Read a version, with its `rejected_rows`. `source` is the name that it is stored under, if it is.

        That name stays, since its date and its order count, and renaming a file must change nothing. Of
        copies that differ in their details, the newest is read.
        """
        entry = self.holdings[feed_id][-1].entry
        feed, rejected = next(pair for pair in self._open(entry) if pair[0].feed_id == feed_id)
        inner = feed.source.removeprefix(entry.name)
        names = (
            name + inner for held, _ in self.holdings[feed_id] for name in held.signatures or [held.name]
        )
        named = order_copies(
            [restate(replace(feed, source=name)) for name in ([source] if source else names)]
        )[0]
        sources = pc.utf8_replace_slice(rejected["source"], 0, len(feed.source), named.source)
        return named, REJECTED_ROWS.conform(rejected.drop_columns("source").append_column("source", sources))

    def explain_absence(self) -> InputError:
        """Build the error for an agency that is left with no version."""
        if self._ledger.forgotten_versions or any(e.is_forgotten for e in self._ledger.entries.values()):
            return InputError(
                f"{describe_location(self._ledger.agency.gtfs)}: every GTFS version here has been forgotten",
                "Bring another, or use `bustr forget --undo`.",
            )
        return explain_no_feed(self._ledger.agency, self._without_buses)

    def _open(self, entry: Entry) -> list[tuple[Feed, pa.Table]]:
        if entry.id not in self._read:
            agency = self._ledger.agency
            try:
                versions, without_buses = read_versions(
                    find_versions_in_file(self._ledger.open(entry), agency), agency
                )
            except InputError as error:
                if entry.is_present or entry.reading:
                    raise
                # It never gave a version, and is no longer there to be mended.
                log.warning("  %s; it has been replaced, and is passed over", error.cause)
                versions, without_buses = [], []
            self._read[entry.id] = versions
            self._without_buses += without_buses
        return self._read[entry.id]
