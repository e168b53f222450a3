"""Which failures still stand, and which weeks they are about."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from pydantic import computed_field

from bustr.operations.attempts import Attempt, Failure
from bustr.operations.commands import MAINTAIN, SPARK_STAGE_NAMES, WAIT
from bustr.operations.runbook import locate_entry
from schemas.ids import content_id
from schemas.weeks import WeekRange

# A failed wait or training no longer stands once the next stage has succeeded without it.
_SETTLED_BY = {WAIT: "ingest", "train": "evaluate"}


class Incident(Failure):
    """A failure that no later attempt has cleared."""

    id: str  # the same for every retry, and new if the failure comes back after a success
    stage: str
    weeks: list[str]
    at: datetime
    command: str

    @computed_field  # type: ignore[prop-decorator]
    @property
    def runbook(self) -> str:
        """The file and heading of the runbook's entry."""
        return locate_entry(self.code)


def find_open_incidents(attempts: Sequence[Attempt], built: Mapping[str, Collection[str]]) -> list[Incident]:
    """List the failures that still stand, newest first.

    A failure stands until later attempts have ended for all the weeks that it is about. `built` has the weeks
    that each stage has finished.
    """
    incidents = []
    for at, attempt in enumerate(attempts):
        for failure in attempt.failures[::-1]:
            later = [other for other in attempts[at + 1 :] if _supersedes(other, attempt)]
            if attempt.stage == WAIT and failure.published and later and later[0].stage != WAIT:
                del later[0]  # that ingest went on without the agency, and nobody chose so
            weeks = find_affected_weeks(attempt, built, failure)
            standing = [week for week in weeks if not any(_covers(other, week) for other in later)]
            if standing or not (weeks or later):
                successes = [a.id for a in attempts[:at] if a.stage == attempt.stage and a.state == "done"]
                whose = [failure.agency_id] if failure.agency_id else []
                incidents.append(
                    Incident(
                        **dict(failure),
                        id=content_id(attempt.stage, standing, failure.cause, successes[-1:], *whose),
                        stage=attempt.stage,
                        weeks=standing,
                        at=attempt.ended or attempt.started,
                        command=attempt.command,
                    )
                )
    return incidents[::-1]


def find_affected_weeks(
    attempt: Attempt, built: Mapping[str, Collection[str]], failure: Failure | None = None
) -> list[str]:
    """List the weeks that an attempt is about.

    Those are the weeks that its failure names; else its last week, and those that still wait for the stage.
    """
    if attempt.stage == MAINTAIN:
        return []
    known = sorted(week for week in built.get("ingest", ()) if _covers(attempt, week))
    last = [WeekRange.parse(attempt.weeks).last] if attempt.weeks else known[-1:]
    if attempt.stage not in SPARK_STAGE_NAMES:
        return last
    named = [week for week in _find_named_weeks(failure) if _covers(attempt, week)]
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
