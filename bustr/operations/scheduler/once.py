"""One run of `bustr_weekly` through Airflow, with no scheduler."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

from bustr.operations.attempts import read_attempts
from bustr.operations.scheduler.installation import Installation, airflow_folder, to_variables
from schemas.errors import BustrError
from schemas.run import Run

log = logging.getLogger(__name__)

# Names the file descriptor to which tasks copy their progress.
PROGRESS_VARIABLE = "BUSTR_PROGRESS_FD"


def run_once(run: Run, models: str | None = None) -> None:
    """Run the weekly DAG to its end with `airflow dags test`, and raise the failure of a stage that fails."""
    folder, airflow_log = airflow_folder(run.home), run.home.logs / "airflow.log"
    database = folder / "once.db"  # its own, so that a scheduler in the same home does not adopt the run
    params = {"weeks": str(run.weeks or "all"), "models": models, "force": run.force}
    started = datetime.now(UTC)
    with os.fdopen(os.dup(sys.stderr.fileno()), "wb") as terminal:
        settings = to_variables(
            {
                "database.sql_alchemy_conn": f"sqlite:///{database}",
                "core.default_task_retry_delay": 2,  # someone is watching
            }
        )
        airflow = Installation(run, settings | {PROGRESS_VARIABLE: str(terminal.fileno())})
        log.info("Starting Airflow; its log is %s", airflow_log)
        with FileLock(folder / "once.lock"):
            _prepare(airflow, database, airflow_log)
            arguments = ["dags", "test", "bustr_weekly", "--conf", json.dumps(params)]
            with airflow.start(arguments, airflow_log, [terminal.fileno()]) as process:
                if process.wait():
                    raise _explain_failure(run, started, airflow_log)


def _prepare(airflow: Installation, database: Path, airflow_log: Path) -> None:
    """Migrate the database. That takes seconds, so it is done once for each release of Airflow."""
    stamp, release = database.with_suffix(".version"), version("apache-airflow-core")
    if not (database.exists() and stamp.exists() and stamp.read_text() == release):
        stamp.unlink(missing_ok=True)
        airflow.migrate(airflow_log)
        stamp.write_text(release)


def _explain_failure(run: Run, since: datetime, airflow_log: Path) -> BaseException:
    latest = {(a.stage, a.models): a for a in read_attempts(run.home) if a.started >= since}
    for attempt in latest.values():
        if failure := attempt.failure:
            error = BustrError(f"{attempt.stage} failed: {failure.cause}", failure.remedy, failure.samples)
            return SystemExit(f"error: {error}") if failure.may_pass else error
    return SystemExit(f"error: Airflow could not finish the run. The end of {airflow_log} says why.")
