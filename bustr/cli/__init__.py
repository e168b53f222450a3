"""The `bustr` command."""

import sys
from importlib import import_module
from pkgutil import iter_modules

import typer

from bustr.logs import log_to_terminal
from schemas.errors import BustrError

# The exit code of a failure that needs a person. Schedulers retry any other.
NEEDS_MENDING = 3


def build_app() -> typer.Typer:
    """Build the command line. Each module of this package that has a Typer `app` adds its commands."""
    app = typer.Typer(
        help="Learn how long buses take, from GPS pings and GTFS.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for found in iter_modules(__path__):
        if group := getattr(import_module(f"{__name__}.{found.name}"), "app", None):
            app.add_typer(group)
    return app


def main() -> None:
    """Run the command line. An error that needs a person is printed without a trace, and exits with 3."""
    log_to_terminal()
    try:
        build_app()(prog_name="bustr")
    except BustrError as error:
        print(f"error: {error}", file=sys.stderr)
        for sample in error.samples:
            print(f"  {sample}", file=sys.stderr)
        sys.exit(NEEDS_MENDING)
