"""`bustr maintain`."""

from typing import Annotated

import typer

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run

app = typer.Typer()


@app.command(rich_help_panel="Operations")
def maintain(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would go, and change nothing.")
    ] = False,
) -> None:
    """Compact and vacuum the tables, and retire old models and logs. What a kept model used stays."""
    from bustr.operations.maintenance import maintain_home

    done = maintain_home(make_run(config, home), dry_run)
    print("\n".join(done) or "Nothing to do")
    if dry_run:
        print("This was a dry run: nothing was changed")
