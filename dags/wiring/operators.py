"""Tasks that run a `bustr` command, and tell bad data from a passing fault by its exit code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airflow.configuration import conf
from airflow.sdk import BaseOperator, BaseOperatorLink, BaseSensorOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from bustr.cli import NEEDS_MENDING
from bustr.cli.options import make_run
from bustr.cli.wait import NOT_YET
from dags.wiring.process import Command, Outcome
from schemas.config.operations import Airflow
from schemas.errors import BustrError
from schemas.run import Run

PAGES_PATH = "/bustr"  # where the plugin serves a home's pages
_INDEX = "index.html"

# Works out a task's command line when it runs. It may skip the task.
Plan = Callable[[Context], list[str]]


def place_options(context: Context) -> list[str]:
    return [f"--{name}={context['params'][name]}" for name in ("config", "home")]


def run_of(context: Context, weeks: str | None = None) -> Run:
    params = context["params"]
    return make_run(Path(params["config"]), Path(params["home"]), weeks, params.get("models"))


@contextmanager
def failing_at_once() -> Iterator[None]:
    try:
        yield
    except BustrError as error:
        raise AirflowFailException(str(error)) from None


def raise_for(outcome: Outcome) -> None:
    if outcome.exit_code == NEEDS_MENDING:
        raise AirflowFailException(outcome.cause)
    if outcome.exit_code:
        raise RuntimeError(outcome.cause)


class PageLink(BaseOperatorLink):
    """Airflow asks for this once the task has ended, in the task's own process."""

    name = "Report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return f"{operator.reports_url}/{operator.page}"


class BustrOperator(BaseOperator):
    """Its link leads to the page that `find_page` names once it has succeeded, else to the index of runs."""

    operator_extra_links = (PageLink(),)

    def __init__(
        self,
        *,
        plan: Plan,
        settings: Airflow,
        find_page: Callable[[Context], str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        airflow_url = conf.get("api", "base_url", fallback="").rstrip("/")
        self.reports_url = (settings.reports_url or f"{airflow_url}{PAGES_PATH}/reports").rstrip("/")
        self.page = _INDEX
        self.plan, self._find_page = plan, find_page
        self._command: Command | None = None

    def execute(self, context: Context) -> None:
        with failing_at_once():
            self._command = Command(self.plan(context))
            outcome = None
            try:
                outcome = self._command.run()
            finally:
                if outcome is None or outcome.exit_code < 0:  # it was killed, so it could not report itself
                    Command(["status", "--publish", *place_options(context)]).run()
            raise_for(outcome)
            if self._find_page:
                self.page = self._find_page(context)

    def on_kill(self) -> None:
        if self._command:
            self._command.kill()


class DataSensor(BaseSensorOperator):
    """Asks `bustr wait`, which keeps the deadline. An empty plan has nothing to wait for."""

    def __init__(self, *, plan: Plan, **options: Any) -> None:
        super().__init__(mode="reschedule", **options)
        self.plan = plan

    def poke(self, context: Context) -> bool:
        if not (arguments := self.plan(context)):
            return True
        outcome = Command(arguments).run()
        if outcome.exit_code == NOT_YET:
            return False
        raise_for(outcome)
        return True
