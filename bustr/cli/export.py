"""`bustr export`."""

from datetime import date, datetime
from pathlib import Path
from typing import Annotated

import typer

from bustr.cli.options import (
    DEFAULT_HOME,
    AgencyOption,
    GtfsOption,
    HomeOption,
    ModelConfigOption,
    find_config,
)

app = typer.Typer(name="export", help="Write tables in the formats of other tools.", no_args_is_help=True)


@app.command("gtfs")
def write_gtfs(
    output: Annotated[Path, typer.Option("--output", "-o", help="The zip to write.")] = Path(
        "realistic-gtfs.zip"
    ),
    day: Annotated[
        datetime | None,
        typer.Option(
            "--date", formats=["%Y-%m-%d"], help="Take the version in force then. By default, today."
        ),
    ] = None,
    agency: AgencyOption = None,
    gtfs: GtfsOption = None,
    config: ModelConfigOption = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Write the agency's GTFS feed with the stop times that the model expects, for trip planners."""
    from bustr.serving.forecaster import Forecaster
    from bustr.serving.gtfs import export_gtfs
    from bustr.serving.home import locate, open_run

    forecaster = Forecaster(open_run(home, find_config(config)), agency, gtfs)
    location = locate(gtfs) if gtfs else forecaster.agency.gtfs
    trips = export_gtfs(forecaster, location, output, day.date() if day else date.today())
    print(f"{output}: {trips:,} trips retimed by {forecaster.record.id}.")
