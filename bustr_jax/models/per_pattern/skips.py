"""A pattern with too little data is skipped with its reason, and the run goes on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from schemas.errors import NotEnoughDataError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Skips:
    """The patterns, routes and journeys that one model left out."""

    model: str
    reasons: dict[str, str] = field(default_factory=dict)  # by the label of what was left out

    def add(self, label: str, reason: str) -> None:
        """Note that something was skipped, and warn of it."""
        log.warning("%s skips %s: %s", self.model, label, reason)
        self.reasons[label] = reason

    @contextmanager
    def catch(self, label: str) -> Iterator[None]:
        """Turn a `NotEnoughDataError` in the block into a skip."""
        try:
            yield
        except NotEnoughDataError as error:
            self.add(label, error.cause)
