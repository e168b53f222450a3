"""Failures that no task's own command reports: a task that never started, and an agency left behind."""

from contextlib import suppress
from dataclasses import replace

from airflow.sdk import BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from bustr.operations.attempts import attempt, read_attempts
from bustr.operations.commands import MAINTAIN, STAGE_NAMES, WAIT
from bustr.operations.incidents import find_open_incidents
from dags.wiring.operators import build_run, find_home, publish_status
from dags.wiring.plans import choose_weeks
from schemas.errors import BustrError
from schemas.models import TASK_MODELS

_STAGES_BY_TASK = (
    {"wait_for_data": WAIT}
    | {name: name for name in (*STAGE_NAMES, MAINTAIN)}
    | dict.fromkeys(TASK_MODELS, "train")
)


class TaskNotStartedError(BustrError):
    """Airflow gave up on a task whose command never ran, as when a pod cannot be scheduled."""

    code = "not-started"


def report_silent_failure(context: Context) -> None:
    """Record a failed task as a failed attempt, unless its command has, and send what is due.

    Airflow calls this once a task has had its last try, even if no worker ever took it.
    """
    task, home = context["ti"], find_home(context)
    if (stage := _STAGES_BY_TASK.get(task.task_id)) is None:
        return
    since = task.start_date or context["dag_run"].start_date
    if not any(found.failure and found.started >= since for found in read_attempts(home)):
        run = build_run(context, None if stage == MAINTAIN else choose_weeks(context))
        if stage == "train":
            own = [m for m in run.config.models if (m if m in TASK_MODELS else "train") == task.task_id]
            run = replace(run, config=run.config.model_copy(update={"models": tuple(own)}))
        reason = str(context.get("exception") or "Airflow gives no reason").strip().partition("\n")[0][:300]
        with suppress(TaskNotStartedError), attempt(run, stage):
            raise TaskNotStartedError(
                f"The task {task.task_id} failed without its command reporting: {reason}",
                "Read the task's log in Airflow, and for a pod its events. Then clear the task.",
            )
    publish_status(context)


class BlockedAgencyCheck(BaseOperator):
    """Fails while any agency is blocked, so that a run which left one behind does not end green."""

    def execute(self, context: Context) -> None:
        """Fail with the cause for each blocked agency, if there is any."""
        incidents = find_open_incidents(read_attempts(find_home(context)), {})
        causes = [
            f"Agency {found.agency_id} was blocked at {found.stage}: {found.cause}"
            for found in incidents
            if found.agency_id
        ]
        if causes:
            raise AirflowFailException("\n".join([*causes, "`bustr status` has the remedies."]))
