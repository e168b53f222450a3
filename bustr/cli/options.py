"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from schemas.run import Run

DEFAULT_CONFIG = Path("bustr.toml")
DEFAULT_HOME = Path("bustr-home")

ConfigOption = Annotated[Path, typer.Option("--config", envvar="BUSTR_CONFIG", help="The TOML config.")]
HomeOption = Annotated[
    Path, typer.Option("--home", envvar="BUSTR_HOME", help="The folder for tables, models, reports and logs.")
]
WeeksOption = Annotated[
    str | None,
    typer.Option("--weeks", help="A week or a range, such as 2022-W05..2022-W08. By default, all with data."),
]
ModelsOption = Annotated[
    str | None, typer.Option("--models", help="Comma-separated models, in place of the config's.")
]


def make_run(
    config: Path, home: Path, weeks: str | None = None, models: str | None = None, force: bool = False
) -> "Run":
    from schemas.config import load_config
    from schemas.models import parse_models
    from schemas.run import Home, Run
    from schemas.weeks import WeekRange

    settings = load_config(config)
    if models:
        settings = settings.model_copy(update={"models": parse_models(models)})
    return Run(
        settings, Home(home.resolve()), WeekRange.parse(weeks) if weeks else None, force, config.resolve()
    )
