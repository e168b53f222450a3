"""`bustr check`."""

import json

import typer

from bustr.cli.options import DEFAULT_CONFIG, ConfigOption, JsonOption, TextFormatOption
from schemas.errors import ConfigError, InputError

app = typer.Typer()


@app.command(rich_help_panel="Your data")
def check(
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
    format: TextFormatOption = None,
) -> None:
    """Say what the files hold, whether a run would get shingles from them, and what to fix."""
    from bustr.onboarding.check.summary import ConfigCheck
    from bustr.onboarding.wording import format_count

    checked, as_json = ConfigCheck(config), as_json or format == "json"
    try:
        checked.run()
    except ConfigError as error:
        if not as_json:
            raise
        checked.overall.flag(str(error), is_problem=True)
    print(json.dumps(checked.as_json(), indent=2, default=str) if as_json else checked.render())
    if checked.problems:
        where = 'Each is under "problems".' if as_json else "Each is marked FIX above."
        raise InputError(f"{config}: {format_count(checked.problems, 'thing')} to fix", where)
