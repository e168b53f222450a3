"""`bustr export segments` and `bustr export tides`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from bustr.cli.export import app as export
from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    AgencyOption,
    ConfigOption,
    FormatOption,
    HomeOption,
    OutputOption,
    WeeksOption,
)
from bustr.cli.sql import open_lake


@export.command()
def segments(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    agency: Annotated[str | None, typer.Option(help="Only this agency.")] = None,
    min_passes: Annotated[int, typer.Option(min=1, help="Leave out segments that fewer buses drove.")] = 1,
    output: OutputOption = None,
) -> None:
    """Write the speed of buses on each segment, as GeoJSON."""
    from bustr.analysis.exports import export_segments

    export_segments(open_lake(config, home, weeks), output, agency, min_passes)


@export.command()
def tides(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    agency: AgencyOption = None,
    table: Annotated[
        Literal["stop_visits", "trips_performed"] | None,
        typer.Option(help="By default, the one that --output is named after, or else stop_visits."),
    ] = None,
    format: FormatOption = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="A file for one table; a folder/ or a .zip for both.")
    ] = None,
) -> None:
    """Write an agency's stop visits and trips as the TIDES tables stop_visits and trips_performed."""
    from bustr.analysis.exports import export_tides

    database = open_lake(config, home, weeks)
    if output and output.endswith("/"):
        Path(output).mkdir(parents=True, exist_ok=True)
    export_tides(database, Path(output) if output else None, agency, table, format)
