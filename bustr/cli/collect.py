"""`bustr collect`."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from schemas.errors import ConfigError

if TYPE_CHECKING:
    from bustr.onboarding.collect.endpoint import ApiKey

app = typer.Typer()

_KEY_VARIABLE = "BUSTR_API_KEY"
# A timetable changes every few weeks, is announced days ahead, and may be hundreds of megabytes.
_TIMETABLE_EVERY_S = 6 * 3600
_TIMETABLE_TIMEOUT_S = 600
_TIMETABLE_RETRY_S = 30


@app.command(rich_help_panel="Your data")
def collect(
    url: Annotated[str, typer.Argument(help="A GTFS-Realtime VehiclePositions, SIRI, NextBus or JSON feed.")],
    gtfs: Annotated[str | None, typer.Option(help="The static GTFS zip. Each new version is kept.")] = None,
    into: Annotated[Path, typer.Option(help="The folder that gets avl/ and gtfs/.")] = Path(),
    every: Annotated[float, typer.Option(min=0.01, help="Seconds between requests.")] = 20,
    polls: Annotated[int | None, typer.Option(min=1, help="Stop after this many requests.")] = None,
    timeout: Annotated[float, typer.Option(min=0.01, help="Seconds that one answer may take.")] = 30,
    key_header: Annotated[str | None, typer.Option(help=f"Send {_KEY_VARIABLE} in this header.")] = None,
    key_param: Annotated[str | None, typer.Option(help=f"Send {_KEY_VARIABLE} as this parameter.")] = None,
) -> None:
    """Archive a live feed until stopped, in the layout that ingest reads."""
    from bustr.onboarding.collect.archive import Archive
    from bustr.onboarding.collect.endpoint import Endpoint, is_same_origin, parse_url
    from bustr.onboarding.collect.polling import Poller, keep_polling
    from bustr_transit.feeds.limits import MAX_DOCUMENT_BYTES, MAX_HELD_BYTES

    key, archive = read_key(key_header, key_param), Archive(into)
    positions = Poller(Endpoint(url, key, timeout, MAX_DOCUMENT_BYTES), archive.add_snapshot, every)
    timetable = None
    if gtfs:
        own_key = key if is_same_origin(parse_url(gtfs), parse_url(url)) else None
        endpoint = Endpoint(gtfs, own_key, max(timeout, _TIMETABLE_TIMEOUT_S), MAX_HELD_BYTES)
        timetable = Poller(
            endpoint, archive.add_timetable, _TIMETABLE_EVERY_S, max(every, _TIMETABLE_RETRY_S)
        )
    try:
        with suppress(KeyboardInterrupt):
            keep_polling(positions, timetable, polls)
    except OSError as error:
        raise ConfigError(
            f"{error.filename or into}: {error.strerror}", "Give --into a folder that you can write to."
        ) from error
    print(f"Snapshots stored: {positions.stored:,}. New timetables: {timetable.stored if timetable else 0}.")
    if not (into / "bustr.toml").exists():
        print(f"Next: bustr init {shlex.quote(str(into))}")


def read_key(header: str | None, parameter: str | None) -> "ApiKey | None":
    """Read the feed's key from the environment, to be sent as the named header or query parameter."""
    from bustr.onboarding.collect.endpoint import ApiKey

    if not (header or parameter):
        return None
    value = os.environ.get(_KEY_VARIABLE, "").strip()
    if not (value and value.isascii() and value.isprintable()):
        raise ConfigError(f"{_KEY_VARIABLE} does not hold a key", "Set it to the key, on one line.")
    if header and not re.fullmatch(r"[\w-]+", header, re.ASCII):
        raise ConfigError("--key-header is not a header's name", "Give the name alone, such as x-api-key.")
    return ApiKey(value, header, parameter)
