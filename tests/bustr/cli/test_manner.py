"""All commands spell their common options the same way."""

from importlib.metadata import version

import typer
from typer.testing import CliRunner

from bustr.cli import build_app


def list_commands(command):
    yield command
    for child in getattr(command, "commands", {}).values():
        yield from list_commands(child)


def test_the_version_and_help_have_their_usual_flags():
    app, runner = build_app(), CliRunner()
    assert runner.invoke(app, ["--version"]).output == f"bustr {version('bustr')}\n"
    assert "time-distance" in runner.invoke(app, ["plot", "route", "-h"]).output


def test_a_command_with_one_spelling_of_an_option_has_the_usual_one_too():
    usual = {"--output": "-o", "--json": "--format"}
    for command in list_commands(typer.main.get_command(build_app())):
        flags = {flag for option in command.params for flag in option.opts}
        assert {usual[flag] for flag in flags & set(usual)} <= flags, command.name
