"""Tasks that run a `bustr` command, and tell bad data from a passing fault by its exit code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from airflow.configuration import conf
from airflow.sdk import BaseOperator, BaseOperatorLink, BaseSensorOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from bustr.cli import NEEDS_MENDING
from bustr.cli.options import make_run
from bustr.cli.wait import NOT_YET
from bustr.operations.attempts import read_attempts
from dags.wiring.process import Command, CommandResult
from schemas.config.operations import Airflow
from schemas.errors import BustrError
from schemas.run import Home, Run

PAGES_PATH = "/bustr"  # where the plugin serves a home's pages
_INDEX = "index.html"

# Works out a task's command line when it runs. It may skip the task.
Plan = Callable[[Context], list[str]]


def build_path_options(context: Context) -> list[str]:
    """Build the `--config` and `--home` options from the DAG run's parameters."""
    return [f"--{name}={context['params'][name]}" for name in ("config", "home")]


def find_home(context: Context) -> Home:
    """Find the home that the DAG run's parameters name."""
    return Home(Path(context["params"]["home"]).resolve())


def build_run(context: Context, weeks: str | None = None) -> Run:
    """Build the `Run` that the DAG run's parameters describe."""
    params = context["params"]
    return make_run(Path(params["config"]), Path(params["home"]), weeks, params.get("models"))


@contextmanager
def fail_without_retry() -> Iterator[None]:
    """Turn a `BustrError` into a failure that Airflow does not retry, since a person must mend it."""
    try:
        yield
    except BustrError as error:
        raise AirflowFailException(str(error)) from None


def have_others_gone_on(context: Context, result: CommandResult, since: datetime) -> bool:
    """Tell whether a failed command published some agencies, and no further try will be made for the rest."""
    is_last_try = result.exit_code == NEEDS_MENDING or context["ti"].try_number > context["ti"].max_tries
    if result.exit_code <= 0 or not is_last_try:
        return False
    attempts = [found for found in read_attempts(find_home(context)) if found.started >= since]
    failures = [found.failure for found in attempts if found.failure]
    return bool(failures) and all(failure.published for failure in failures)


def raise_if_failed(result: CommandResult) -> None:
    """Fail the task if its command failed. Only a failure that may pass by itself is retried."""
    if result.exit_code == NEEDS_MENDING:
        raise AirflowFailException(result.cause)
    if result.exit_code:
        raise RuntimeError(result.cause)


def publish_status(context: Context) -> None:
    """Refresh the status page and send what is due, in a child process."""
    Command(["status", "--publish", *build_path_options(context)]).run()


class PageLink(BaseOperatorLink):
    """A task's link to its report. Airflow asks for it in the task's process, once the task has ended."""

    name = "Report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        """Give the address of the task's page."""
        return f"{operator.reports_url}/{operator.page}"


class BustrOperator(BaseOperator):
    """Runs the `bustr` command that `plan` works out, in a child process.

    Once it has succeeded, its link leads to the page that `find_page` names. Otherwise it leads to the index
    of runs. With `spares_agencies`, it succeeds if the command blocked only some agencies.
    """

    operator_extra_links = (PageLink(),)

    def __init__(
        self,
        *,
        plan: Plan,
        settings: Airflow,
        find_page: Callable[[Context], str] | None = None,
        spares_agencies: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        airflow_url = conf.get("api", "base_url", fallback="").rstrip("/")
        self.reports_url = (settings.reports_url or f"{airflow_url}{PAGES_PATH}/reports").rstrip("/")
        self.page = _INDEX
        self.plan, self._find_page = plan, find_page
        self._spares_agencies = spares_agencies
        self._command: Command | None = None

    def execute(self, context: Context) -> None:
        """Run the task's command in a child process."""
        with fail_without_retry():
            self._command = Command(self.plan(context))
            result, started = None, datetime.now(UTC)
            try:
                result = self._command.run()
            finally:
                if result is None or result.exit_code < 0:  # it was killed, so it could not report itself
                    publish_status(context)
            if not (self._spares_agencies and have_others_gone_on(context, result, started)):
                raise_if_failed(result)
            if self._find_page:
                self.page = self._find_page(context)

    def on_kill(self) -> None:
        """Stop the child process, if it has started."""
        if self._command:
            self._command.kill()


class DataSensor(BaseSensorOperator):
    """Waits for a week's files by asking `bustr wait`, which keeps the deadline. An empty plan skips that."""

    def __init__(self, *, plan: Plan, spares_agencies: bool = False, **options: Any) -> None:
        super().__init__(mode="reschedule", **options)
        self.plan, self._spares_agencies = plan, spares_agencies

    def poke(self, context: Context) -> bool:
        """Run the task's command once, and say whether the wait is over."""
        if not (arguments := self.plan(context)):
            return True
        started, result = datetime.now(UTC), Command(arguments).run()
        if result.exit_code == NOT_YET:
            return False
        if not (self._spares_agencies and have_others_gone_on(context, result, started)):
            raise_if_failed(result)
        return True
