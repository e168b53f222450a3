"""The state of a home, gathered once for the terminal, JSON, the index page and notifications."""

import logging
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, computed_field

from bustr.operations.attempts import Attempt, describe, read_attempts
from bustr.operations.holdings import (
    MOVEMENT_TABLES,
    Freshness,
    Holdings,
    QualityWarning,
    Volume,
    read_holdings,
)
from bustr.operations.incidents import WAIT, Incident, open_incidents, weeks_at_stake
from bustr.pipeline import STAGES
from bustr_jax.registry import Registry
from schemas.ids import content_id
from schemas.records import Outcome, RunRecord
from schemas.run import Run

log = logging.getLogger(__name__)

StageState = Literal["done", "running", "failed", "none"]


class WeekStatus(BaseModel):
    week: str
    stages: dict[str, StageState]
    volume: Volume | None


class RunStatus(BaseModel):
    run_id: str
    week: str
    outcome: Outcome
    reason: str
    at: datetime
    report: str | None  # its file in HOME/reports


class ModelInUse(BaseModel):
    id: str
    since: datetime
    test_mape: float | None


class Status(BaseModel):
    """Every list has the newest first."""

    at: datetime
    failures: list[Incident]
    weeks: list[WeekStatus]
    freshness: list[Freshness]
    warnings: list[QualityWarning]
    runs: list[RunStatus]
    model: ModelInUse | None
    max_age_days: int | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def state(self) -> Literal["ok", "warning", "stale", "empty", "failed"]:
        ages = [table.age_days for table in self.freshness if table.table in MOVEMENT_TABLES]
        if self.failures:
            return "failed"
        if not self.weeks:
            return "empty"
        if self.max_age_days is not None and max(ages, default=0) > self.max_age_days:
            return "stale"
        return "warning" if any(warning.week == self.weeks[0].week for warning in self.warnings) else "ok"

    @computed_field  # type: ignore[prop-decorator]
    @property
    def headline(self) -> str:
        if self.failures:
            return "Failed: " + ", ".join(dict.fromkeys(failure.stage for failure in self.failures))
        if self.state == "empty":
            return "Nothing has been ingested into this home"
        if self.state == "stale":
            return f"An agency's newest data is more than {self.max_age_days} days old"
        remark = ", and has warnings" if self.state == "warning" else ""
        return f"No failures. The newest week is {self.weeks[0].week}{remark}"


def read_status(run: Run, max_age_days: int | None = None) -> Status:
    """Works on when the lake or the registry cannot be read, since that is when it is needed most."""
    now, attempts = datetime.now(UTC), read_attempts(run.home)
    holdings, runs, trained, model, unreadable = Holdings(), [], set(), None, []
    try:
        holdings = read_holdings(run, now.date())
        runs, model = _read_runs(run), _read_model(run)
        trained = {record.week for record in Registry(run.home).records()}
    except Exception as error:
        log.debug("Could not read the home", exc_info=True)
        failure = describe(error, run.home)
        again = {"stage": "status", "weeks": [], "at": now, "command": "bustr status"}
        unreadable.append(Incident.model_validate(dict(failure) | again | {"id": content_id(failure.cause)}))
    built = holdings.built | {
        "train": trained,
        "evaluate": {found.week for found in runs},
        "report": {found.week for found in runs if found.report},
    }
    failures = open_incidents(attempts, built)
    failures += [found for found in unreadable if all(found.cause != other.cause for other in failures)]
    return Status(
        at=now,
        failures=failures,
        weeks=_tabulate(built, attempts, failures, holdings.volumes),
        freshness=holdings.freshness,
        warnings=holdings.warnings,
        runs=runs,
        model=model,
        max_age_days=max_age_days,
    )


def _tabulate(
    built: Mapping[str, Collection[str]],
    attempts: Sequence[Attempt],
    failures: Sequence[Incident],
    volumes: Mapping[str, Volume],
) -> list[WeekStatus]:
    cells: dict[tuple[str, str], StageState] = {}
    cells |= {(week, stage): "done" for stage, weeks in built.items() for week in weeks}
    cells |= {(w, "ingest" if f.stage == WAIT else f.stage): "failed" for f in failures for w in f.weeks}
    running = [attempt for attempt in attempts if attempt.state == "running"]
    cells |= {(week, a.stage): "running" for a in running for week in weeks_at_stake(a, built)}
    return [
        WeekStatus(
            week=week,
            stages={stage.name: cells.get((week, stage.name), "none") for stage in STAGES},
            volume=volumes.get(week),
        )
        for week in sorted({week for week, _ in cells}, reverse=True)
    ]


def _read_runs(run: Run) -> list[RunStatus]:
    return [
        RunStatus(
            run_id=record.run_id,
            week=record.week,
            outcome=record.verdict.outcome,
            reason=record.verdict.reason,
            at=record.created_at,
            report=page.name if (page := run.home.report(record.run_id)).exists() else None,
        )
        for record in reversed(RunRecord.every(run.home))
    ]


def _read_model(run: Run) -> ModelInUse | None:
    registry = Registry(run.home)
    if (record := registry.in_use()) is None:
        return None
    since = registry.ledger().switches[-1].at
    return ModelInUse(id=record.id, since=since, test_mape=record.figures.get("test_mape"))
