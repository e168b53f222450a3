"""`bustr forget`."""

import shlex
from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated

import typer

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run
from schemas.errors import ConfigError

app = typer.Typer()

_KINDS = {"avl": "pings"}  # the config's key is taken for the kind's name
InputName = StrEnum("InputName", ["pings", "avl", "stop_visits", "weather", "traffic"])


@app.command(rich_help_panel="Operations")
def forget(
    file: Annotated[
        str | None, typer.Option("--file", help="An input file, a folder or pattern of them, or an input_id.")
    ] = None,
    kind: Annotated[InputName | None, typer.Option("--input", help="Every input of one kind.")] = None,
    gtfs: Annotated[str | None, typer.Option("--gtfs", help="A GTFS version: its file or feed_id.")] = None,
    weeks: Annotated[
        str | None, typer.Option("--weeks", help="A week or a range: of all inputs, or of --file or --input.")
    ] = None,
    agency: Annotated[
        str | None, typer.Option("--agency", help="Whose inputs these are. On its own, the whole agency.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Bring back what the same options forgot.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    config: ConfigOption = DEFAULT_CONFIG,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Take inputs' rows out of the tables, after showing what would go. No input file is deleted."""
    from bustr.logs import log_to_file
    from bustr.operations import forget as operation
    from jobs.ledger.selection import Selection

    given = {"file": file, "input": kind, "gtfs": gtfs, "weeks": weeks, "agency": agency}
    if "" in given.values() or not any(given.values()):
        raise ConfigError("Nothing is named to forget", "Give --file, --input, --gtfs, --weeks or --agency.")
    if gtfs and (file or kind or weeks):
        raise ConfigError(
            "A GTFS version is forgotten whole", "Give --gtfs without --file, --input or --weeks."
        )
    run = make_run(config, home, weeks)
    ids = [each.id for each in run.config.agency]
    if not agency and len(ids) > 1:
        raise ConfigError("The config has several agencies", f"Give --agency: {', '.join(ids)}.")
    selection = Selection(file, kind and _KINDS.get(kind, kind.value), run.weeks, gtfs)
    options = [f"--{name}={value}" for name, value in given.items() if value]
    options += [
        f"--{n}={p}"
        for n, p, usual in (("config", config, DEFAULT_CONFIG), ("home", home, DEFAULT_HOME))
        if p != usual
    ]

    def approve(lines: Iterable[str]) -> None:
        print("\n".join(lines))
        if not undo:
            print(f"To undo it: {shlex.join(['bustr', 'forget', '--undo', *options])}")
            print(
                f"After {run.config.retention.history_days:g} days, `bustr maintain` removes the ledger's "
                "copies, and undoing needs the files too. Stored models are left as they are."
            )
            if selection.is_whole_agency and agency in ids:
                print(f"Take agency {agency} out of the config as well, or every run will stop at it.")
        if not yes:
            typer.confirm("Bring it back?" if undo else "Forget it?", abort=True)
        log_to_file(run.home.logs / "bustr.log")

    if operation.forget(run, agency or ids[0], selection, undo, approve):
        print("Brought back" if undo else "Forgotten")
    else:
        print("Nothing of that is forgotten" if undo else "Nothing of that is left to forget")
