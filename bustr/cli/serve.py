"""`bustr serve`."""

import os
from contextlib import suppress
from importlib.util import find_spec
from typing import Annotated

import typer

from bustr.cli.collect import read_key
from bustr.cli.options import (
    DEFAULT_HOME,
    AgencyOption,
    GtfsOption,
    HomeOption,
    ModelConfigOption,
    find_config,
)
from bustr.cli.trip_updates import KeyHeaderOption, KeyParamOption
from schemas.errors import ConfigError, SetupError

app = typer.Typer()

_TOKEN_VARIABLE = "BUSTR_TOKEN"


@app.command(rich_help_panel="Predictions")
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    positions: Annotated[
        str | None,
        typer.Option(help="VehiclePositions to make trip updates from: an address, file or folder."),
    ] = None,
    every: Annotated[float, typer.Option(min=0.01, help="Seconds between reads of the positions.")] = 20,
    max_age: Annotated[
        float | None,
        typer.Option(
            min=0, help="Unhealthy once the positions stand still this long. By default, six reads."
        ),
    ] = None,
    key_header: KeyHeaderOption = None,
    key_param: KeyParamOption = None,
    agency: AgencyOption = None,
    gtfs: GtfsOption = None,
    config: ModelConfigOption = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Serve predictions, trip updates and the reports over HTTP. BUSTR_TOKEN sets a token to ask for."""
    if missing := [name for name in ("fastapi", "uvicorn", "prometheus_client") if not find_spec(name)]:
        raise SetupError(f"`bustr serve` needs {missing[0]}", "Run `pip install 'bustr[serve]'`.")
    if (token := os.environ.get(_TOKEN_VARIABLE)) is not None and not (token := token.strip()):
        raise ConfigError(f"{_TOKEN_VARIABLE} is empty", "Set it to a long random text, or unset it.")

    from bustr.serving.http import server

    options = server.ServerOptions(
        home,
        find_config(config),
        agency,
        gtfs,
        token=token,
        positions=positions,
        key=read_key(key_header, key_param),
        every_s=every,
        max_age_s=6 * every if max_age is None else max_age,
    )
    with suppress(KeyboardInterrupt):
        server.serve(options, host, port)
