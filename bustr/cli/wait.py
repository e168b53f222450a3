"""`bustr wait`."""

import time
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run

app = typer.Typer()

NOT_YET = 75  # EX_TEMPFAIL of sysexits.h
LOOK_EVERY = timedelta(minutes=15)


@app.command(rich_help_panel="Operations")
def wait(
    weeks: Annotated[str, typer.Option(help="The week, such as 2022-W05. Of a range, the last counts.")],
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    once: Annotated[
        bool, typer.Option("--once", help=f"Look once; exit with {NOT_YET} if too early.")
    ] = False,
) -> None:
    """Wait until a week's files have arrived, and fail at its deadline."""
    from bustr.operations.arrival import has_arrived
    from schemas.weeks import WeekRange

    run, week = make_run(config, home, weeks), WeekRange.parse(weeks).last
    while not has_arrived(run, week, datetime.now(UTC)):
        if once:
            raise typer.Exit(NOT_YET)
        time.sleep(LOOK_EVERY.total_seconds())
    print(f"{week} has arrived")
