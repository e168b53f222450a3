"""A record of each attempt at a stage, in a plain file that survives a lake that cannot be written."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from schemas.errors import BustrError
from schemas.run import Home, Run
from schemas.storage import write_atomically


class Failure(BaseModel):
    code: str  # the runbook's entry
    cause: str
    remedy: str
    samples: list[dict[str, Any]] = []


class Attempt(BaseModel):
    stage: str
    weeks: str | None  # None for every week
    command: str  # repeats it
    started: datetime
    ended: datetime | None = None
    state: Literal["running", "done", "failed"] = "running"
    failure: Failure | None = None


@contextmanager
def attempt(run: Run, stage: str) -> Iterator[None]:
    weeks = run.weeks and str(run.weeks)
    command = ["bustr", stage, "--config", str(run.config_path), "--home", str(run.home.root)]
    command += ["--weeks", weeks] if weeks else []
    record = Attempt(stage=stage, weeks=weeks, command=shlex.join(command), started=datetime.now(UTC))
    path = _folder(run.home) / f"{record.started:%Y%m%dT%H%M%S.%f}-{os.getpid()}-{stage}.json"
    write_atomically(path, record.model_dump_json(indent=1))
    try:
        yield
        record.state = "done"
    except Exception as error:
        record.state, record.failure = "failed", describe(error, run.home)
        raise
    finally:
        record.ended = datetime.now(UTC)
        with suppress(OSError):  # a full disk must not hide the error that it caused
            write_atomically(path, record.model_dump_json(indent=1))


def describe(error: Exception, home: Home) -> Failure:
    if isinstance(error, BustrError):
        return Failure(code=error.code, cause=error.cause, remedy=error.remedy, samples=error.samples)
    if "No space left on device" in str(error):
        return Failure(code="disk-full", cause="The disk is full", remedy="Free some space and run it again.")
    first_line = next(iter(str(error).strip().splitlines()), "")[:300]
    remedy = f"This may pass, so run it again. The whole trace is in {home.logs / 'bustr.log'}."
    return Failure(code="fault", cause=f"{type(error).__name__}: {first_line}", remedy=remedy)


def read_attempts(home: Home) -> list[Attempt]:
    """Oldest first."""
    return [Attempt.model_validate_json(path.read_bytes()) for path in sorted(_folder(home).glob("*.json"))]


def _folder(home: Home) -> Path:
    return home.logs / "attempts"
