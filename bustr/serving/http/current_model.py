"""The predictor that a server answers with, replaced when a run brings a new model or new weeks."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

from bustr.serving.answers import TravelTime
from bustr.serving.predictor import Predictor
from bustr_jax.registry import Registry
from schemas.errors import BustrError, NotEnoughDataError
from schemas.run import Home

log = logging.getLogger(__name__)


class CurrentModel:
    """Answers with the home's model in use. A new one that cannot be loaded leaves the old one answering."""

    def __init__(self, home: Path, open_predictor: Callable[[], Predictor]) -> None:
        self._home, self._open = Home(home), open_predictor
        self._lock = threading.Lock()  # a predictor's caches are not made for threads
        self._predictor: Predictor | None = None
        self._version: object = None
        self.model_id: str | None = None
        self.problem: str | None = "No model has been loaded yet"

    def predict(self, route: str, from_stop: str, to_stop: str, at: str | None) -> TravelTime:
        """Answer as `Predictor.predict` does."""
        with self._lock:
            if self._predictor is None:
                raise NotEnoughDataError("No model is in use", "/healthz says why.")
            return self._predictor.predict(route, from_stop, to_stop, at)

    def refresh(self) -> bool:
        """Load the model in use if it is new, or if a run has ended since. Tell whether it was loaded."""
        record = Registry(self._home).require_in_use()
        reports = [path.stat().st_mtime_ns for path in self._home.reports.glob("[0-9]*.html")]
        version = record.id, record.files, max(reports, default=0)
        if is_new := version != self._version:
            predictor = self._open()
            with self._lock:
                self._predictor, self._version, self.model_id = predictor, version, record.id
            log.info("Answering with %s", record.id)
        self.problem = None
        return is_new

    def keep_refreshing(self, every_s: float, stop: threading.Event, on_change: Callable[[], None]) -> None:
        """Refresh until stopped. A failure shows in `problem`, and is tried again."""
        while not stop.wait(every_s):
            try:
                if self.refresh():
                    on_change()
            except Exception as error:
                problem = error.cause if isinstance(error, BustrError) else repr(error)
                if problem != self.problem:
                    log.warning("The model in use cannot be loaded: %s", problem)
                    log.debug("Its trace", exc_info=True)
                self.problem = problem
