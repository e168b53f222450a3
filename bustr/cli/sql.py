"""`bustr sql`, and how the other commands for analysts open the lake."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    ConfigOption,
    FormatOption,
    HomeOption,
    OutputOption,
    WeeksOption,
)

if TYPE_CHECKING:
    from bustr.analysis.database import Database

app = typer.Typer()

_INTERRUPTED = 130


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
    from bustr.analysis.session import run_interruptibly
    from bustr.output import choose_format, write_rows

    database = open_lake(config, home, weeks)
    text, format = sys.stdin.read() if query == "-" else query, choose_format(format, output)

    def write() -> None:
        if (rows := database.stream(text)) is not None:
            write_rows(rows, format, output)

    try:
        run_interruptibly(database, write)
    except KeyboardInterrupt:
        os._exit(_INTERRUPTED)  # an ordinary exit would wait for a query that cannot be stopped


def open_lake(config: Path, home: Path, weeks: str | None = None) -> "Database":
    """Open the lake for SQL. The default config may be absent."""
    from bustr.analysis.session import open_database

    return open_database(home, None if config == DEFAULT_CONFIG else config, weeks)
