"""`bustr export`."""

import typer

app = typer.Typer(name="export", help="Write tables in the formats of other tools.", no_args_is_help=True)
