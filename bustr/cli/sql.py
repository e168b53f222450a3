"""`bustr sql`, and the options that the other commands for analysts share with it."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    ConfigOption,
    HomeOption,
    WeeksOption,
    make_run,
)
from schemas.errors import NotEnoughDataError

if TYPE_CHECKING:
    from bustr.analysis.database import Database

app = typer.Typer()


class Format(StrEnum):
    """The formats in which rows can be written."""

    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    PARQUET = "parquet"


FormatOption = Annotated[Format | None, typer.Option(help="By default, the file's suffix, or else a table.")]
OutputOption = Annotated[
    Path | None, typer.Option("--output", "-o", help="A file, in place of the terminal.")
]


@app.command(rich_help_panel="Analysis")
def sql(
    query: Annotated[str, typer.Argument(help="DuckDB SQL, or - to read it from standard input.")],
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: WeeksOption = None,
    format: FormatOption = None,
    output: OutputOption = None,
) -> None:
    """Query any table or view by name."""
    from bustr.output import write_rows

    rows = open_database(config, home, weeks).stream(sys.stdin.read() if query == "-" else query)
    if rows is not None:
        write_rows(rows, format, output)


def open_database(config: Path, home: Path, weeks: str | None = None) -> "Database":
    """Open the lake for SQL.

    The config matters only where it puts the tables outside the home, so it may be absent.
    """
    from bustr.analysis.database import Database
    from schemas.lake import Lake
    from schemas.run import Home
    from schemas.weeks import WeekRange

    has_config = config != DEFAULT_CONFIG or config.exists()
    lake = make_run(config, home).lake if has_config else Lake(str(Home(home.resolve()).tables))
    if "://" not in lake.root and not Path(lake.root).is_dir():
        raise NotEnoughDataError(
            f"There are no tables in {lake.root}",
            "Give the --home of an earlier `bustr run`, or the --config that stores them elsewhere.",
        )
    return Database(lake, WeekRange.parse(weeks) if weeks else None)
