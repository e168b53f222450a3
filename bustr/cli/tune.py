"""`bustr tune`."""

from typing import Annotated

import typer

from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    ConfigOption,
    HomeOption,
    WeeksOption,
    make_run,
)

app = typer.Typer()


@app.command(rich_help_panel="Models")
def tune(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    model: Annotated[str, typer.Option(help="bustr, bustr_plus, deeptte or lightgbm.")] = "bustr",
    trials: Annotated[int, typer.Option(min=1, help="Settings to try. The paper tries 64.")] = 20,
) -> None:
    """Search a model's settings on the validation days, and print the best as TOML for the config."""
    from bustr_jax import tuning

    print(tuning.tune(make_run(config, home, weeks), model, trials).as_toml())
