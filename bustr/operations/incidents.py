"""Which failures still stand, and which weeks they are about."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from bustr.operations.attempts import Attempt, Failure
from bustr.pipeline import STAGES
from schemas.ids import content_id
from schemas.weeks import WeekRange

WAIT, MAINTAIN = "wait", "maintain"  # recorded like stages

_WEEKLY_STAGES = {stage.name for stage in STAGES if stage.uses_spark}
# A failed wait or training no longer stands once the next stage has succeeded without it.
_SETTLED_BY = {WAIT: "ingest", "train": "evaluate"}


class Incident(Failure):
    """A failure that no later attempt has cleared."""

    id: str  # the same for every retry, and new if the failure comes back after a success
    stage: str
    weeks: list[str]
    at: datetime
    command: str


def find_open_incidents(attempts: Sequence[Attempt], built: Mapping[str, Collection[str]]) -> list[Incident]:
    """List the failures that still stand, newest first.

    A failure stands until later attempts have ended for all the weeks that it is about. `built` has the weeks
    that each stage has finished.
    """
    incidents = []
    for at, attempt in enumerate(attempts):
        if attempt.failure is None:
            continue
        later = [other for other in attempts[at + 1 :] if _supersedes(other, attempt)]
        weeks = find_affected_weeks(attempt, built)
        standing = [week for week in weeks if not any(_covers(other, week) for other in later)]
        if standing or not (weeks or later):
            successes = [a.id for a in attempts[:at] if a.stage == attempt.stage and a.state == "done"]
            incidents.append(
                Incident(
                    **dict(attempt.failure),
                    id=content_id(attempt.stage, standing, attempt.failure.cause, successes[-1:]),
                    stage=attempt.stage,
                    weeks=standing,
                    at=attempt.ended or attempt.started,
                    command=attempt.command,
                )
            )
    return incidents[::-1]


def find_affected_weeks(attempt: Attempt, built: Mapping[str, Collection[str]]) -> list[str]:
    """List the weeks that an attempt is about.

    Those are the weeks that its failure names; else its last week, and those that still wait for the stage.
    """
    if attempt.stage == MAINTAIN:
        return []
    known = sorted(week for week in built.get("ingest", ()) if _covers(attempt, week))
    last = [WeekRange.parse(attempt.weeks).last] if attempt.weeks else known[-1:]
    if attempt.stage not in _WEEKLY_STAGES:
        return last
    named = [week for week in _find_named_weeks(attempt.failure) if _covers(attempt, week)]
    return named or sorted({*last, *(week for week in known if week not in built.get(attempt.stage, ()))})


def _find_named_weeks(failure: Failure | None) -> list[str]:
    texts = [failure.cause, *(str(row.get("week")) for row in failure.samples)] if failure else []
    return sorted(set(re.findall(r"\b\d{4}-W[0-5]\d\b", " ".join(texts))))


def _supersedes(later: Attempt, failed: Attempt) -> bool:
    if later.stage == failed.stage:
        shares_a_model = not failed.models or not set(later.models).isdisjoint(failed.models)
        return later.state != "running" and shares_a_model
    return later.stage == _SETTLED_BY.get(failed.stage) and later.state == "done"


def _covers(attempt: Attempt, week: str) -> bool:
    return attempt.weeks is None or week in WeekRange.parse(attempt.weeks)
