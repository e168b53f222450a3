"""`bustr simulate`."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from schemas.errors import ConfigError

app = typer.Typer()


@app.command()
def simulate(
    folder: Annotated[
        Path, typer.Argument(help="A new or empty folder, or one that holds a simulated city.")
    ],
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same bytes.")] = 0,
    weeks: Annotated[int, typer.Option(min=1, max=520, help="Weeks of service. Training needs three.")] = 12,
    scale: Annotated[int, typer.Option(min=1, max=1000, help="Boroughs, of five routes each.")] = 1,
    ping_format: Annotated[
        Literal["csv", "pb"],
        typer.Option("--format", help="A csv.gz of pings a day, or GTFS-Realtime snapshots."),
    ] = "csv",
) -> None:
    """Write a simulated city: GTFS, pings, weather, road speeds, their ground truth and a bustr.toml."""
    from bustr_transit.simulator import city

    try:
        pings = city.simulate(folder, seed=seed, weeks=weeks, scale=scale, ping_format=ping_format)
    except OSError as error:
        raise ConfigError(
            f"{error.filename or folder}: {error.strerror}", "Name a folder that you can write to."
        ) from error
    print(f"Wrote {pings:,} simulated pings to {folder}")
    print(f"Next: bustr run --config {shlex.quote(str(folder / 'bustr.toml'))}")
