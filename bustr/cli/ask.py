"""`bustr ask`: predictions from the published models."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run
from schemas.errors import ConfigError

app = typer.Typer(name="ask", help="Predict link times, journeys, delays and arrivals.", no_args_is_help=True)

Route = Annotated[str, typer.Argument(help="A route's name or id, or a pattern's id.")]
At = Annotated[
    str | None,
    typer.Option("--at", help="When it is asked, such as 2016-12-15T17:30 in local time. By default, now."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@app.command("link-times")
def link_times(
    route: Route,
    at: At = None,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """The running time between a route's stops over the next time steps, from convlstm."""
    from bustr import ask

    _print(ask.link_times(make_run(config, home), route, _moment(at)), as_json)


@app.command()
def journey(
    rides: Annotated[list[str], typer.Argument(help="ROUTE FROM_STOP TO_STOP, once for each bus taken.")],
    at: At = None,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """The waits, rides and total time of a journey with transfers, from pcf."""
    if len(rides) % 3:
        raise ConfigError(
            f"{' '.join(rides)} is not a list of rides", "Give ROUTE FROM_STOP TO_STOP for each."
        )
    from bustr import ask

    taken = [ask.Ride(*rides[first : first + 3]) for first in range(0, len(rides), 3)]
    answer = ask.journey(make_run(config, home), taken, _moment(at))
    if as_json:
        print(json.dumps(asdict(answer), default=datetime.isoformat))
    else:
        _print(answer.legs, as_json)
        print(f"\n{answer.total_s / 60:.0f} min, arriving at {answer.arrival_time:%H:%M}.", end=" ")
        print(f"The plain sum of the legs is {answer.sum_s / 60:.0f} min.")


@app.command()
def delays(
    route: Route,
    at: At = None,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """How late a route's buses will be at their next stops, from delay_lstm."""
    from bustr import ask

    _print(ask.delays(make_run(config, home), route, _moment(at)), as_json)


@app.command()
def arrivals(
    route: Route,
    at: At = None,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """When a route's buses will reach the stops ahead of them, from helix."""
    from bustr import ask

    _print(ask.arrivals(make_run(config, home), route, _moment(at)), as_json)


def _moment(text: str | None) -> datetime:
    try:
        return datetime.fromisoformat(text) if text else datetime.now(UTC)
    except ValueError as error:
        raise ConfigError(f"--at {text!r} is not a time", "Write it like 2016-12-15T17:30.") from error


def _print(answers: Sequence[Any], as_json: bool) -> None:
    rows = [asdict(answer) for answer in answers]
    if as_json:
        print(json.dumps(rows, default=datetime.isoformat))
        return
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _cell(value: str | float | datetime) -> str:
    if isinstance(value, datetime):
        return f"{value:%H:%M:%S}"
    return value if isinstance(value, str) else str(round(value))
