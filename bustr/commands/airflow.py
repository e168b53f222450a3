"""`bustr airflow`: the DAGs, run by an Airflow that lives in the home."""

import signal

import typer

from bustr.commands.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    ConfigOption,
    HomeOption,
    ModelsOption,
    WeeksOption,
    make_run,
)
from bustr.commands.run import ForceOption

app = typer.Typer(name="airflow", help="Run the pipeline through Airflow.", no_args_is_help=True)


@app.callback()
def _stop_children_with_us() -> None:
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, signal.default_int_handler)


@app.command("run")
def run_dag(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    models: ModelsOption = None,
    force: ForceOption = False,
) -> None:
    """Run the weekly DAG once, and print the results."""
    from bustr.scheduler.once import run_once

    run = make_run(config, home, weeks, models, force)
    run_once(run, models)

    from bustr.report.summary import summary

    print(summary(run))


@app.command("dags")
def print_dags_folder() -> None:
    """Print the folder that holds the DAGs, for an Airflow of your own."""
    from bustr.scheduler.installation import dags_folder

    print(dags_folder())
