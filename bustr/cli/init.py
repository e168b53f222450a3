"""`bustr init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from schemas.errors import ConfigError

app = typer.Typer()


@app.command(rich_help_panel="Your data")
def init(
    folder: Annotated[
        Path, typer.Argument(exists=True, file_okay=False, help="Holds your GTFS, positions and the rest.")
    ] = Path(),
    config: Annotated[Path | None, typer.Option(help="The file to write, if not FOLDER/bustr.toml.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a config that is there.")] = False,
) -> None:
    """Recognise the files in a folder, and write a commented config for them."""
    from bustr.onboarding.init.draft import draft_config
    from bustr.onboarding.reader_log import divert_reader_log
    from schemas.storage import write_atomically

    config = config or folder / "bustr.toml"
    if config.exists() and not force:
        raise ConfigError(f"{config} is already there", "Replace it with --force, or give another --config.")
    with divert_reader_log():
        draft = draft_config(folder.resolve(), config.resolve().parent)
    try:
        write_atomically(config, draft.text)
    except OSError as error:
        raise ConfigError(f"{config}: {error.strerror}", "Give --config a place you can write to.") from error
    print(*draft.summary, sep="\n")
    print(f"Wrote {config}\nNext: bustr check --config {shlex.quote(str(config))}")
