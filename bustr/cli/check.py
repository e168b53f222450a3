"""`bustr check`."""

import logging
import shlex

import typer

from bustr.cli.options import DEFAULT_CONFIG, ConfigOption
from schemas.errors import InputError

app = typer.Typer()


@app.command(rich_help_panel="Your data")
def check(config: ConfigOption = DEFAULT_CONFIG) -> None:
    """Say in seconds what the files hold, whether it is enough to train on, and what to fix."""
    from bustr.onboarding.check import AgencyCheck
    from bustr.onboarding.coverage import check_training, format_count
    from bustr.onboarding.findings import Findings
    from schemas.config import load_config

    settings = load_config(config)
    logging.getLogger("bustr_transit.feeds.gtfs").setLevel(logging.ERROR)  # the findings say it all again
    checks = []
    for agency in settings.agency:
        checks.append(AgencyCheck(agency, settings.storage).run())
        print(f"{agency.id}\n{checks[-1].findings.render()}")
    overall = Findings()
    if days := sorted({day for each in checks for day in each.days}):
        check_training(days, all(each.is_whole for each in checks), settings.split, overall)
        print(overall.render())
    if problems := len(overall.problems) + sum(len(each.findings.problems) for each in checks):
        raise InputError(f"{config}: {format_count(problems, 'thing')} to fix", "Each is marked FIX above.")
    print(
        f"Next: bustr run --config {shlex.quote(str(config))}" + " --until features" * bool(overall.warnings)
    )
