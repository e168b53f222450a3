"""`bustr export segments` and `bustr export tides`."""

from typing import Annotated

import typer

from bustr.cli.export import app as export
from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    AgencyOption,
    ConfigOption,
    HomeOption,
    WeeksOption,
)
from bustr.cli.sql import OutputOption, open_database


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

    export_segments(open_database(config, home, weeks), output, agency, min_passes)


@export.command()
def tides(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    agency: AgencyOption = None,
    output: OutputOption = None,
) -> None:
    """Write an agency's stop visits as a TIDES stop_visits.csv."""
    from bustr.analysis.exports import export_tides

    export_tides(open_database(config, home, weeks), output, agency)
