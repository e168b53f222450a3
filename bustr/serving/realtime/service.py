"""Keep trip updates current, from an address, a file or a folder of recent messages."""

import logging
import threading
import time
from collections.abc import Callable
from itertools import count
from typing import Any

from bustr.onboarding.collect.endpoint import ApiKey, Endpoint
from bustr.onboarding.collect.polling import Poller, keep_polling
from bustr.serving.home import locate
from bustr.serving.realtime.positions import read_message
from bustr.serving.realtime.updater import Updater
from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.limits import MAX_PROTOBUF_BYTES
from schemas.errors import InputError

log = logging.getLogger(__name__)

_TIMEOUT_S = 30
# Of a folder's messages, those this much older than its newest add little to recent speeds.
_CATCH_UP_NS = 3600 * 10**9
_PROGRESS_EVERY = 100


class Service:
    """Reads vehicle positions and publishes trip updates, every `every_s` seconds or else once.

    A message that cannot be used leaves the last output standing.
    """

    def __init__(
        self,
        updater: Updater,
        publish: Callable[[Any], None],
        every_s: float | None,
        polls: int | None,
        stop: threading.Event | None = None,
    ) -> None:
        self._updater, self._publish = updater, publish
        self._every_s, self._polls = every_s or 0.0, polls if every_s else 1
        self._stop = stop or threading.Event()
        self._written = 0
        self._signatures: dict[str, str] = {}

    def follow(self, source: str, key: ApiKey | None) -> None:
        """Poll an address, or watch a file or a folder, and publish a `FeedMessage` for each new message."""
        if source.lower().startswith(("http://", "https://")):
            self._follow_url(source, key)
        else:
            self._follow_files(source)

    def _follow_url(self, url: str, key: ApiKey | None) -> None:
        def answer(content: bytes) -> None:
            self._observe(content, "the answer")
            self._write()

        endpoint = Endpoint(url, key, _TIMEOUT_S, MAX_PROTOBUF_BYTES)
        keep_polling(Poller(endpoint, answer, self._every_s), None, self._polls, self._stop)

    def _follow_files(self, location: str) -> None:
        for poll in count(1):
            started = time.monotonic()
            try:
                if self._read_changed(location):
                    self._write()
            except InputError as error:
                if not self._written:
                    raise
                log.warning("%s; the last trip updates stand", error.cause)
            if poll == self._polls or self._stop.wait(max(0.0, self._every_s - (time.monotonic() - started))):
                return

    def _read_changed(self, location: str) -> bool:
        try:
            files = list_files(locate(location), self._updater.forecaster.run.config.storage)
        except InputError as error:
            raise InputError(error.cause, "Name a VehiclePositions file, a folder or an address.") from error
        if not files:
            raise InputError(f"{location}: the folder is empty", "Name one with VehiclePositions files.")
        since_ns = max(file.modified_ns for file in files) - _CATCH_UP_NS
        changed = [
            f for f in files if f.modified_ns >= since_ns and self._signatures.get(f.name) != f.signature
        ]
        self._signatures = {file.name: file.signature for file in files}
        failures = []
        for file in changed:
            try:
                with file.open() as stream:
                    self._observe(stream.read_whole(MAX_PROTOBUF_BYTES), file.name)
            except InputError as error:
                failures.append(error)
        if failures and len(failures) == len(changed):
            raise failures[-1]
        for failure in failures:
            log.warning("%s; passed over", failure.cause)
        return bool(changed)

    def _observe(self, content: bytes, name: str) -> None:
        forecaster = self._updater.forecaster
        self._updater.observe(read_message(content, name, forecaster.agency, forecaster.timetables.timezone))

    def _write(self) -> None:
        message = self._updater.build_feed()
        self._publish(message)
        if self._written % _PROGRESS_EVERY == 0:
            tracked = sum(entity.trip_update.HasField("vehicle") for entity in message.entity)
            log.info(
                "%d trips with a bus, %d from the timetable",
                tracked,
                len(message.entity) - tracked,
            )
        self._written += 1
