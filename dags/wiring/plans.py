"""From a run of `bustr_weekly` to the command line of each of its tasks."""

from datetime import timedelta

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from bustr.operations.attempts import repeating
from bustr.pipeline import Stage
from dags.wiring.operators import place_options, run_of
from dags.wiring.settings import EVERY_WEEK
from schemas.errors import NotEnoughDataError
from schemas.models import TASK_MODELS
from schemas.split import splits_of
from schemas.tables.shingles import SHINGLES
from schemas.weeks import SERVICE_DAY_STARTS, WeekRange, shift_week, week_of


def dated_week(context: Context) -> str | None:
    """The week that the run's dates stand for. None if its `weeks` parameter chooses instead."""
    if context["params"]["weeks"]:
        return None
    if start := context.get("data_interval_start"):
        return week_of((start + timedelta(days=3)).date())  # midweek is the same week in every time zone
    return week_of((context["dag_run"].run_after - SERVICE_DAY_STARTS - timedelta(weeks=1)).date())


def chosen_weeks(context: Context, look_back: int = 0) -> str | None:
    """As `--weeks` takes them; None for every week with data."""
    if week := dated_week(context):
        return str(WeekRange(shift_week(week, -look_back), week))
    named = context["params"]["weeks"]
    return None if named == EVERY_WEEK else named


def plan_wait(context: Context) -> list[str]:
    week = dated_week(context)
    return ["wait", "--once", *place_options(context), f"--weeks={week}"] if week else []


def plan_stage(stage: Stage, context: Context) -> list[str]:
    """A task that has been cleared also takes in the files that were mended since its first try."""
    words = repeating(stage.name) if context["ti"].try_number > 1 else [stage.name]
    look_back = run_of(context).config.airflow.look_back_weeks if stage.uses_spark else 0
    return _command(words, context, context["params"]["models"], look_back)


def plan_training(model: str | None, context: Context) -> list[str]:
    """For one of the models that have a task of their own, or with None for all the others."""
    wanted = run_of(context).config.models
    ours = [name for name in wanted if (name == model if model else name not in TASK_MODELS)]
    if not ours:
        raise AirflowSkipException("Neither the config's `models` nor the run's asks for this.")
    _skip_first_weeks(context)
    return _command(["train"], context, ",".join(ours))


def find_report(context: Context) -> str:
    run = run_of(context, chosen_weeks(context))
    return run.home.report(splits_of(run)[-1].run_id).name


def _skip_first_weeks(context: Context) -> None:
    """A city's first two weeks have nothing before them to learn from, and that is no failure."""
    if week := dated_week(context):
        run = run_of(context, week)
        try:
            splits_of(run)
        except NotEnoughDataError as error:
            if week in run.lake.weeks(SHINGLES):
                raise AirflowSkipException(error.cause) from None


def _command(words: list[str], context: Context, models: str | None, look_back: int = 0) -> list[str]:
    options = {"weeks": chosen_weeks(context, look_back), "models": models}
    given = [f"--{name}={value}" for name, value in options.items() if value]
    return [*words, *place_options(context), *given, *(["--force"] if context["params"]["force"] else [])]
