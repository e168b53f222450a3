"""Compact and vacuum the tables, and retire old models and logs, as `[retention]` in the config says.

The table versions that a kept model's record points to stay readable. It runs on Saturdays, clear of the
weekly run and its wait for data; if they do meet, one waits for the other.
"""

from airflow.sdk import DAG, Context, CronTriggerTimetable, Param

from dags.wiring.failures import report_silent_failure
from dags.wiring.operators import BustrOperator, build_path_options
from dags.wiring.settings import build_path_params, build_task_defaults, choose_timezone, load_dag_config

settings = load_dag_config().airflow


def plan_maintenance(context: Context) -> list[str]:
    """Plan `bustr maintain` from the DAG run's parameters."""
    return [
        "maintain",
        *build_path_options(context),
        *(["--dry-run"] if context["params"]["dry_run"] else []),
    ]


with DAG(
    "bustr_maintenance",
    description="Compaction, vacuum and retention.",
    doc_md=__doc__,
    schedule=CronTriggerTimetable("0 4 * * 6", timezone=choose_timezone(settings)),
    catchup=False,
    max_active_runs=1,
    default_args=build_task_defaults(settings) | {"on_failure_callback": report_silent_failure},
    params={
        "dry_run": Param(False, type="boolean", description="Say what would go, and change nothing."),
        **build_path_params(),
    },
    tags=["bustr"],
) as bustr_maintenance:
    BustrOperator(
        task_id="maintain",
        plan=plan_maintenance,
        settings=settings,
        doc_md="The log lists what was merged and removed. Runs `bustr maintain`.",
    )
