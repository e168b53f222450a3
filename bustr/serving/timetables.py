"""An agency's GTFS versions: those in the lake, and any that no run has taken in yet."""

import logging
from dataclasses import replace
from datetime import date
from functools import cache, cached_property

from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.network.build import build_networks
from bustr_transit.network.model import Network, load_networks
from bustr_transit.timetable import Feed
from jobs.ledger.kinds import GTFS
from jobs.ledger.outdated import list_unread_files
from schemas.config.agency import Agency
from schemas.errors import InputError, NotEnoughDataError
from schemas.run import Run

log = logging.getLogger(__name__)


class Timetables:
    """One agency's GTFS versions, each with its network and its index of quanta.

    `gtfs` names a feed whose versions come before all others, whatever their dates.
    """

    def __init__(self, run: Run, agency: Agency, gtfs: str | None = None) -> None:
        self._run, self._agency = run, agency
        self._stored = {network.feed.feed_id: network for network in load_networks(run.lake, agency.id)}
        feeds = {feed_id: network.feed for feed_id, network in self._stored.items()}
        brought = self._read(agency.model_copy(update={"gtfs": gtfs})) if gtfs else self._read_if_changed()
        for feed in brought:
            feeds.setdefault(feed.feed_id, replace(feed, precedence=len(feeds)))
        if not feeds:
            raise NotEnoughDataError(
                f"Agency {agency.id} has no timetable in {run.lake.root}", "Name a feed with --gtfs."
            )
        self.feeds = list(feeds.values())
        self.timezone = self.feeds[-1].timezone
        self._preferred = {feed.feed_id for feed in brought} if gtfs else set()
        self.quantum_index = cache(lambda feed: QuantumIndex(self.network(feed)))

    def nearest(self, day: date) -> list[Feed]:
        """List the versions: the one in force on a day, then the others, ever further from it."""

        def rank(feed: Feed) -> tuple[bool, int, int]:
            days_off = max((feed.start_date - day).days, (day - feed.end_date).days, 0)
            return feed.feed_id not in self._preferred, days_off, -feed.precedence

        return sorted(self.feeds, key=rank)

    def network(self, feed: Feed) -> Network:
        """Give a version's network: the stored one, or else one that is built now."""
        stored = self._stored.get(feed.feed_id)
        return stored if stored and stored.paths.num_rows else self._built[feed.feed_id]

    @cached_property
    def _built(self) -> dict[str, Network]:
        """Networks for all the versions, built together so that a new route shares the old ones' segments."""
        log.info("Laying a new GTFS version on the streets; `bustr run` would store it")
        config = self._run.config
        networks = build_networks(self.feeds, self._agency, config.network, config.storage)
        return {network.feed.feed_id: network for network in networks}

    def _read(self, agency: Agency) -> list[Feed]:
        return [feed for feed, _ in read_feeds(agency, self._run.config.storage)]

    def _read_if_changed(self) -> list[Feed]:
        if not self._agency.gtfs:
            return []
        try:
            return self._read(self._agency) if list_unread_files(self._run, self._agency, GTFS) else []
        except InputError as error:  # a home may be copied to a machine that lacks its inputs
            log.warning("%s; using the stored timetable", error.cause)
            return []
