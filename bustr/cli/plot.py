"""`bustr plot`."""

import re
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    AgencyOption,
    ConfigOption,
    HomeOption,
    WeeksOption,
)
from bustr.cli.sql import open_lake
from schemas.errors import ConfigError

app = typer.Typer(name="plot", help="Draw what buses did.", no_args_is_help=True, rich_help_panel="Analysis")

DateOption = Annotated[
    datetime | None,
    typer.Option("--date", formats=["%Y-%m-%d"], help="The service date. By default, the last that it ran."),
]
PictureOption = Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.")]

# A service day may run well past its own midnight.
_WHOLE_DAY = (-24, 72)


@app.command()
def route(
    name: Annotated[str, typer.Argument(help="The route's public name or its route_id.")],
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    agency: AgencyOption = None,
    day: DateOption = None,
    hours: Annotated[
        str | None, typer.Option(help="Only these local hours, such as 15..19 or 22..26.")
    ] = None,
    output: PictureOption = Path("route.png"),
) -> None:
    """Draw a route's day as a time-distance diagram."""
    from bustr.analysis.route_plot import plot_route

    database = open_lake(config, home)
    span = _parse_hours(hours) if hours else _WHOLE_DAY
    plot_route(database, database.choose_agency(agency), name, day.date() if day else None, span, output)
    print(output)


@app.command()
def trip(
    name: Annotated[str, typer.Argument(help="A trajectory_id, or a GTFS trip_id.")],
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    agency: AgencyOption = None,
    day: DateOption = None,
    output: PictureOption = Path("trip.png"),
) -> None:
    """Draw one trajectory's raw and matched pings on its shape."""
    from bustr.analysis.trip_plot import plot_trip

    database = open_lake(config, home)
    plot_trip(database, database.choose_agency(agency), name, day.date() if day else None, output)
    print(output)


@app.command("map")
def draw_map(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    agency: AgencyOption = None,
    weeks: WeeksOption = None,
    route: Annotated[str | None, typer.Option(help="Only this route, by public name or route_id.")] = None,
    direction: Annotated[int | None, typer.Option(min=0, max=1, help="Only this direction_id.")] = None,
    day_type: Annotated[str | None, typer.Option(help="weekday, saturday, sunday or holiday.")] = None,
    period: Annotated[str | None, typer.Option(help="Only this period, such as 15:00-19:00.")] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file, or .html to zoom and hover.")
    ] = Path("map.png"),
) -> None:
    """Draw a map of the speed of buses between stops."""
    from bustr.analysis.map_plot import MapChoice, plot_map
    from bustr.analysis.route_plot import find_route_ids
    from bustr.analysis.speed_map import read_speed_map
    from bustr.output import choose_format
    from bustr.report.live_map import write_map_page

    format = choose_format(None, output, ("png", "svg", "pdf", "html"))
    database = open_lake(config, home, weeks)
    agency = database.choose_agency(agency)
    choice = MapChoice(
        find_route_ids(database, agency, route) if route else None, direction, day_type, period
    )
    speed_map = choice.narrow(read_speed_map(database, agency))
    way = None if direction is None else f"direction {direction}"
    title = ", ".join(filter(None, (agency, route and f"route {route}", way, day_type, period, weeks)))
    (write_map_page if format == "html" else plot_map)(speed_map, title, output)
    print(output)


def _parse_hours(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d\d?)\.\.(\d\d?)", text)
    if not found or int(found[1]) >= int(found[2]):
        raise ConfigError(
            f"Cannot read the hours {text!r}", "Write them as 15..19, or past midnight as 22..26."
        )
    return int(found[1]), int(found[2])
