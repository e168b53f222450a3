"""The trip updates that a server offers, and whether their source is still alive."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from bustr.onboarding.collect.endpoint import ApiKey
from bustr.serving.http.scorecard import Scorecard
from bustr.serving.realtime.service import Service
from bustr.serving.realtime.updater import Updater
from schemas.errors import BustrError

log = logging.getLogger(__name__)


class LiveFeed:
    """Follows a feed of positions in a thread of its own, and keeps the latest trip updates."""

    def __init__(
        self, open_updater: Callable[[], Updater], scorecard: Scorecard, every_s: float, max_age_s: float
    ) -> None:
        self._open, self._scorecard = open_updater, scorecard
        self._every_s, self._max_age_s = every_s, max_age_s
        self._updater: Updater | None = None
        self._source_s, self._advanced_at = 0.0, time.monotonic()
        self._failure = ""
        self.content: bytes | None = None
        self.trips = 0

    @property
    def age_s(self) -> float:
        """How long ago the source last moved on, by this machine's clock."""
        return time.monotonic() - self._advanced_at

    @property
    def problem(self) -> str | None:
        """Why the feed should not be trusted, if it should not."""
        if self.content is None:
            return f"No trip updates have been made yet. {self._failure}".strip()
        if self.age_s > self._max_age_s:
            return f"The positions have not moved on for {self.age_s:.0f} s. {self._failure}".strip()
        return None

    def take_up_new_model(self) -> None:
        """Have the next trip updates made by the model that is now in use."""
        if self._updater:
            self._updater.reopen()

    def follow(self, source: str, key: ApiKey | None, stop: threading.Event) -> None:
        """Follow the source until stopped. A failure leaves the last updates standing, and is tried again."""
        while not stop.is_set():
            try:
                self._updater = self._updater or self._open()
                Service(self._updater, self._publish, self._every_s, None, stop).follow(source, key)
            except Exception as error:
                self._failure = error.cause if isinstance(error, BustrError) else repr(error)
                log.warning("No trip updates: %s", self._failure)
                log.debug("Its trace", exc_info=True)
                stop.wait(self._every_s)

    def _publish(self, message: Any) -> None:
        assert self._updater
        self.content, self.trips, self._failure = message.SerializeToString(), len(message.entity), ""
        if (source_s := self._updater.heard_s) != self._source_s:
            self._source_s, self._advanced_at = source_s, time.monotonic()
        self._scorecard.score(self._updater.visits)
        self._scorecard.remember(message)
