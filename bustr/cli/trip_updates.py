"""`bustr trip-updates`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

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
from schemas.errors import ConfigError

app = typer.Typer()

KeyHeaderOption = Annotated[str | None, typer.Option(help="Send BUSTR_API_KEY in this header.")]
KeyParamOption = Annotated[str | None, typer.Option(help="Send BUSTR_API_KEY as this parameter.")]


@app.command("trip-updates", rich_help_panel="Predictions")
def trip_updates(
    positions: Annotated[
        str, typer.Argument(help="VehiclePositions: an address, a file or a folder of them.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to replace.")] = Path(
        "trip-updates.pb"
    ),
    every: Annotated[
        float | None, typer.Option(min=0.01, help="Go on, with these seconds between reads.")
    ] = None,
    polls: Annotated[
        int | None, typer.Option(min=1, help="With --every, stop after this many reads.")
    ] = None,
    key_header: KeyHeaderOption = None,
    key_param: KeyParamOption = None,
    agency: AgencyOption = None,
    gtfs: GtfsOption = None,
    config: ModelConfigOption = None,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Turn GTFS-Realtime vehicle positions into trip updates, once or until stopped."""
    if polls and not every:
        raise ConfigError("--polls counts the reads of a loop", "Give --every too.")
    if output.resolve() == Path(positions).resolve():
        raise ConfigError(f"{output}: the output would replace the positions", "Give --output another file.")
    key = read_key(key_header, key_param)

    from bustr.output import open_output
    from bustr.serving.forecaster import Forecaster
    from bustr.serving.home import open_run
    from bustr.serving.realtime.service import Service
    from bustr.serving.realtime.updater import Updater

    def write(message: Any) -> None:
        with open_output(output) as sink:
            sink.write(message.SerializeToString())

    run = open_run(home, find_config(config))
    with suppress(KeyboardInterrupt):
        Service(Updater(lambda: Forecaster(run, agency, gtfs)), write, every, polls).follow(positions, key)
