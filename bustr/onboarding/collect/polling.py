"""When to ask: on a steady beat while a feed answers, and ever more rarely while it does not."""

import logging
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import httpx

from bustr.onboarding.collect.endpoint import Endpoint, FetchError
from schemas.errors import InputError

log = logging.getLogger(__name__)

# Long enough to spare a struggling server, and short enough to lose little once it is back.
_MAX_BACKOFF_S = 300
_PROGRESS_EVERY = 100
# Time for a wrong address of the timetable to show, before any snapshot is stored.
_HEAD_START_S = 1.0


@dataclass
class Poller:
    """Fetches one endpoint and stores its answers, counting successes and failures."""

    endpoint: Endpoint
    store: Callable[[bytes], Path | None]
    every_s: float
    retry_s: float | None = None  # the first wait after a failure, if it is not `every_s`
    stored: int = 0
    answered: int = 0
    failures_in_a_row: int = 0
    last_failure: str = ""

    def poll(self, client: httpx.Client) -> float:
        """Ask once, and say how many seconds to wait before asking again."""
        started = time.monotonic()
        try:
            self._fetch_and_store(client)
        except FetchError as failure:
            return self._back_off(failure)
        self.answered, self.failures_in_a_row = self.answered + 1, 0
        return max(0.0, self.every_s - (time.monotonic() - started))

    def make_error(self) -> InputError:
        """Build the error with which to give up on this endpoint."""
        return InputError(
            f"{self.endpoint.label}: {self.last_failure}",
            "Check the address. If it needs a key, set BUSTR_API_KEY and give --key-header or --key-param.",
        )

    def _fetch_and_store(self, client: httpx.Client) -> None:
        content = self.endpoint.fetch(client)
        try:
            path = None if content is None else self.store(content)
        except InputError as error:
            self.endpoint.forget()
            raise FetchError(error.cause) from None
        if path:
            self.stored += 1
            if self.stored % _PROGRESS_EVERY == 1 or path.suffix == ".zip":
                log.info("Stored %s (%d so far)", path, self.stored)

    def _back_off(self, failure: FetchError) -> float:
        self.failures_in_a_row += 1
        self.last_failure = str(failure)
        # A wrong address or key shows at once. Later on, the same answer is more likely a passing fault.
        if failure.is_lasting and not self.answered:
            raise self.make_error() from None
        least_s = self.retry_s or self.every_s
        doubled_s = min(least_s * 2 ** min(self.failures_in_a_row - 1, 20), _MAX_BACKOFF_S)
        wait_s = max(failure.retry_after_s, max(least_s, doubled_s) * random.uniform(1, 1.25))
        log.warning("%s: %s; asking again in %.0f s", self.endpoint.label, failure, wait_s)
        return wait_s


class _BackgroundPolling(threading.Thread):
    """Polls the timetable, whose download may take minutes. An error ends it, and sets `stop`."""

    def __init__(self, poller: Poller, stop: threading.Event) -> None:
        super().__init__(daemon=True)  # so that Ctrl-C need not wait for a download
        self._poller, self._told_to_stop = poller, stop
        self.has_asked = threading.Event()
        self.error: Exception | None = None

    def run(self) -> None:
        """Poll at least once, and then until stopped."""
        try:
            with _connect() as client:
                while not (self.has_asked.is_set() and self._told_to_stop.is_set()):
                    wait_s = self._poller.poll(client)
                    self.has_asked.set()
                    self._told_to_stop.wait(wait_s)
        except Exception as error:  # raised again by the main thread
            self.error = error
            self._told_to_stop.set()
            self.has_asked.set()


def keep_polling(
    positions: Poller, timetable: Poller | None, polls: int | None, stop: threading.Event | None = None
) -> None:
    """Poll each feed when it is due, until `positions` has been asked `polls` times, or `stop` is set."""
    stop = stop or threading.Event()
    background = _BackgroundPolling(timetable, stop) if timetable else None
    try:
        with _connect() as client:
            if background:
                background.start()
                background.has_asked.wait(_HEAD_START_S)
            asked, wait_s = 0, 0.0
            while asked != polls and not stop.wait(wait_s):
                asked, wait_s = asked + 1, positions.poll(client)
    finally:
        if background:
            stop.set()
    if background:
        background.join()
        if background.error:
            raise background.error
    for poller in filter(None, (timetable, positions)):
        if not poller.answered:
            raise poller.make_error()


def _connect() -> httpx.Client:
    return httpx.Client(headers={"User-Agent": "bustr"})
