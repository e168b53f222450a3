"""The state of a home, gathered once for the terminal, JSON, the index page and notifications."""

import logging
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, computed_field

from bustr.operations.attempts import Attempt, describe_failure, read_attempts
from bustr.operations.incidents import WAIT, Incident, find_affected_weeks, find_open_incidents
from bustr.operations.lake_summary import (
    MOVEMENT_TABLES,
    Freshness,
    LakeSummary,
    QualityWarning,
    Volume,
    summarise_lake,
)
from bustr.pipeline import STAGES
from bustr_jax.registry import Registry
from schemas.ids import content_id
from schemas.records import PromotionOutcome, RunRecord
from schemas.run import Run

log = logging.getLogger(__name__)

StageState = Literal["done", "running", "failed", "none"]


class WeekStatus(BaseModel):
    """The state of each stage for one week."""

    week: str
    stages: dict[str, StageState]
    volume: Volume | None


class RunStatus(BaseModel):
    """What one evaluated run decided about its candidate model."""

    run_id: str
    week: str
    outcome: PromotionOutcome
    reason: str
    at: datetime
    report: str | None  # its file in HOME/reports


class ModelInUse(BaseModel):
    """The travel-time model that answers predictions."""

    id: str
    since: datetime
    test_mape: float | None


class Status(BaseModel):
    """Everything that `bustr status` shows, and the schema of its JSON. Every list has the newest first."""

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
        """The one word that sets the exit code of `bustr status`."""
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
        """The state, as a sentence."""
        if self.failures:
            return "Failed: " + ", ".join(dict.fromkeys(failure.stage for failure in self.failures))
        if self.state == "empty":
            return "Nothing has been ingested into this home"
        if self.state == "stale":
            return f"An agency's newest data is more than {self.max_age_days} days old"
        remark = ", and has warnings" if self.state == "warning" else ""
        return f"No failures. The newest week is {self.weeks[0].week}{remark}"


def read_status(run: Run, max_age_days: int | None = None) -> Status:
    """Gather a home's status from its attempts, lake and registry.

    It still answers when the lake or the registry cannot be read, since that is when it is needed most.
    """
    now, attempts = datetime.now(UTC), read_attempts(run.home)
    lake_summary, runs, trained, model, unreadable = LakeSummary(), [], set(), None, []
    try:
        lake_summary = summarise_lake(run, now.date())
        runs, model = _read_runs(run), _read_model(run)
        trained = {record.week for record in Registry(run.home).records()}
    except Exception as error:
        log.debug("Could not read the home", exc_info=True)
        failure = describe_failure(error, run.home)
        again = {"stage": "status", "weeks": [], "at": now, "command": "bustr status"}
        unreadable.append(Incident.model_validate(dict(failure) | again | {"id": content_id(failure.cause)}))
    built = lake_summary.built | {
        "train": trained,
        "evaluate": {found.week for found in runs},
        "report": {found.week for found in runs if found.report},
    }
    failures = find_open_incidents(attempts, built)
    failures += [found for found in unreadable if all(found.cause != other.cause for other in failures)]
    return Status(
        at=now,
        failures=failures,
        weeks=_tabulate_weeks(built, attempts, failures, lake_summary.volumes),
        freshness=lake_summary.freshness,
        warnings=lake_summary.warnings,
        runs=runs,
        model=model,
        max_age_days=max_age_days,
    )


def _tabulate_weeks(
    built: Mapping[str, Collection[str]],
    attempts: Sequence[Attempt],
    failures: Sequence[Incident],
    volumes: Mapping[str, Volume],
) -> list[WeekStatus]:
    cells: dict[tuple[str, str], StageState] = {}
    cells |= {(week, stage): "done" for stage, weeks in built.items() for week in weeks}
    cells |= {(w, "ingest" if f.stage == WAIT else f.stage): "failed" for f in failures for w in f.weeks}
    running = [attempt for attempt in attempts if attempt.state == "running"]
    cells |= {(week, a.stage): "running" for a in running for week in find_affected_weeks(a, built)}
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
    since = registry.read_switch_log().switches[-1].at
    return ModelInUse(id=record.id, since=since, test_mape=record.figures.get("test_mape"))
