"""Raw files in; Delta tables, models and a report out, once a week.

A run stands for the week of its data interval, from Monday 03:00 to Monday 03:00. It waits for that week's
files, and takes in late ones for the weeks before. Set `weeks` to choose the weeks yourself.

Every task skips work that is up to date and can be run again safely. When one fails, `bustr status` gives the
cause and the remedy; mend it, then clear the task.
"""

from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

from airflow.sdk import DAG, Asset, BaseOperator, CronDataIntervalTimetable, Param, chain

from bustr.cli.wait import LOOK_EVERY
from bustr.pipeline import STAGES, Stage
from dags.wiring import plans
from dags.wiring.failures import BlockedAgencyCheck, report_silent_failure
from dags.wiring.operators import BustrOperator, DataSensor
from dags.wiring.settings import (
    build_path_params,
    build_task_defaults,
    build_weeks_param,
    choose_timezone,
    load_dag_config,
)
from dags.wiring.training import build_training_task
from schemas.models import TASK_MODELS
from schemas.weeks import SERVICE_DAY_STARTS

_ASSETS = {
    "ingest": ("patterns", "pings", "reported_visits", "weather", "road_speeds"),
    "match": ("segments", "trajectories", "matched_pings", "stop_visits", "traversals"),
    "features": ("shingles",),
    "evaluate": ("predictions", "evaluations"),
}

config = load_dag_config()
settings = config.airflow
timezone = choose_timezone(settings)
has_several_agencies = len(config.agency) > 1


def _build_wait_task() -> BaseOperator:
    return DataSensor(
        task_id="wait_for_data",
        plan=plans.plan_wait,
        spares_agencies=has_several_agencies,
        poke_interval=LOOK_EVERY,
        timeout=timedelta(hours=settings.wait_hours, weeks=1),  # only a backstop to the deadline
        doc_md=f"Wait until the files reach the week's Sunday, for up to {settings.wait_hours:g} hours.",
    )


def _build_stage_task(stage: Stage) -> BaseOperator:
    outlets = [Asset(f"bustr.{name}", group="table") for name in _ASSETS.get(stage.name, ())]
    if stage.name == "evaluate":
        outlets.append(Asset("bustr.model", group="model"))
    return BustrOperator(
        task_id=stage.name,
        plan=partial(plans.plan_stage, stage),
        settings=settings,
        find_page=plans.find_report if stage.name == "report" else None,
        spares_agencies=has_several_agencies,
        trigger_rule="none_failed_min_one_success",  # models that were not asked for are skipped
        outlets=outlets,
        doc_md=f"{stage.summary} Runs `bustr {stage.name}`.",
    )


def _build_training_tasks(stage: Stage) -> list[BaseOperator]:
    docs = {None: stage.summary} | {name: f"Fit `{name}`, if `models` has it." for name in TASK_MODELS}
    return [
        build_training_task(
            task_id=model or stage.name,
            plan=partial(plans.plan_training, model),
            config=config,
            doc_md=f"{doc} Runs `bustr train`. Skipped for a city's first two weeks.",
        )
        for model, doc in docs.items()
    ]


def _build_last_task() -> BaseOperator:
    return BlockedAgencyCheck(
        task_id="check_agencies",
        trigger_rule="none_failed",
        doc_md="Fail the run if an agency was blocked. The tasks before this one went on with the others.",
    )


with DAG(
    "bustr_weekly",
    description="Learn how long buses took last week.",
    doc_md=__doc__,
    schedule=CronDataIntervalTimetable(f"0 {SERVICE_DAY_STARTS // timedelta(hours=1)} * * 1", timezone),
    # Early, so that any archive can be backfilled.
    start_date=datetime(2000, 1, 1, tzinfo=ZoneInfo(timezone)),
    catchup=False,
    max_active_runs=1,
    max_active_tasks=1,  # a home has one writer at a time, and a task's timeout must not run while it queues
    default_args=build_task_defaults(settings) | {"on_failure_callback": report_silent_failure},
    params={
        "weeks": build_weeks_param(
            "Such as 2022-W05 or 2022-W05..2022-W08. `all` takes every week, and trains once."
        ),
        "models": Param(
            None, type=["null", "string"], description="Comma-separated, in place of the config's."
        ),
        "force": Param(False, type="boolean", description="Redo work that is up to date."),
        **build_path_params(),
    },
    tags=["bustr"],
) as bustr_weekly:
    chain(
        _build_wait_task(),
        *(_build_training_tasks(s) if s.name == "train" else _build_stage_task(s) for s in STAGES),
        *([_build_last_task()] if has_several_agencies else []),
    )
