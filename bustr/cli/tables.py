"""`bustr tables`."""

from typing import Annotated

import typer

from bustr.cli.options import (
    DEFAULT_CONFIG,
    DEFAULT_HOME,
    ConfigOption,
    FormatOption,
    HomeOption,
    OutputOption,
)
from bustr.cli.sql import open_lake

app = typer.Typer()


@app.command(rich_help_panel="Analysis")
def tables(
    name: Annotated[str | None, typer.Argument(help="A table or view to describe.")] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    format: FormatOption = None,
    output: OutputOption = None,
) -> None:
    """List the tables and views with their sizes and weeks, or one's columns with their meanings."""
    from bustr.analysis.catalog import list_columns, list_tables, summarise
    from bustr.output import is_for_reading, write_rows

    database = open_lake(config, home)
    rows = list_columns(database, name) if name else list_tables(database.lake)
    if name and is_for_reading(format, output):
        print(summarise(database.lake, name), end="\n\n")
    write_rows(rows, format, output)
