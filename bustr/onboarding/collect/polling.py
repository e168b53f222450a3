"""When to ask: on a steady beat while a feed answers, and ever more rarely while it does not."""

import logging
import random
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


@dataclass
class Poller:
    """Fetches one endpoint and stores its answers, counting successes and failures."""

    endpoint: Endpoint
    store: Callable[[bytes], Path | None]
    every_s: float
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
        doubled_s = min(self.every_s, 30) * 2 ** min(self.failures_in_a_row - 1, 20)
        wait_s = max(failure.retry_after_s, min(doubled_s, _MAX_BACKOFF_S) * random.uniform(1, 1.25))
        log.warning("%s: %s; asking again in %.0f s", self.endpoint.label, failure, wait_s)
        return wait_s


def keep_polling(positions: Poller, timetable: Poller | None, polls: int | None) -> None:
    """Poll each feed when it is due, until `positions` has been asked `polls` times, or for ever."""
    pollers = [timetable, positions] if timetable else [positions]
    due = [0.0] * len(pollers)
    asked = 0
    with httpx.Client(headers={"User-Agent": "bustr"}) as client:
        while asked != polls:
            turn = due.index(min(due))
            time.sleep(max(0.0, due[turn] - time.monotonic()))
            due[turn] = pollers[turn].poll(client) + time.monotonic()
            asked += pollers[turn] is positions
    for poller in pollers:
        if not poller.answered:
            raise poller.make_error()
