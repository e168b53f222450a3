"""`bustr service`."""

from typing import Annotated

import typer

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run

app = typer.Typer()


@app.command(rich_help_panel="Analysis")
def service(
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
    weeks: Annotated[str | None, typer.Option(help="A week or a range. By default, the newest.")] = None,
) -> None:
    """Write a week's service page: punctuality, missed trips, waits and a map of speeds."""
    from bustr.report.service import write_service_pages

    for path in write_service_pages(make_run(config, home, weeks)):
        print(path)
