"""Run stages one after another, keeping a record of each attempt."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pkgutil import resolve_name

from filelock import FileLock, Timeout

from bustr.operations.attempts import attempt
from bustr.operations.publish import publish_status
from bustr.pipeline import Stage
from schemas.run import Home, Run

log = logging.getLogger(__name__)


def run_stages(run: Run, stages: Sequence[Stage]) -> None:
    """Run the stages in order, while holding the home's lock.

    Neighbouring Spark stages share one session, which ends before training needs the memory.
    """
    with exclusive(run.home):
        for uses_spark, group in groupby(stages, lambda stage: stage.uses_spark):
            try:
                for stage in group:
                    _run_stage(run, stage)
            finally:
                if uses_spark:
                    resolve_name("jobs.spark.session:stop_spark")()


@contextmanager
def exclusive(home: Home) -> Iterator[None]:
    """Hold the home's lock, first waiting for any other writer. The system frees it if its holder dies."""
    home.root.mkdir(parents=True, exist_ok=True)
    lock = FileLock(home.root / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.info("Waiting for another run in %s to finish", home.root)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _run_stage(run: Run, stage: Stage) -> None:
    log.info("%s: %s", stage.name, stage.summary)
    started = time.perf_counter()
    try:
        with attempt(run, stage.name):
            for step in stage.steps:
                resolve_name(step)(run)
    finally:
        publish_status(run)
    log.info("%s: done in %.0f s", stage.name, time.perf_counter() - started)
