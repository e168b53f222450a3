"""What `init` has found out about a file."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bustr_transit.feeds.files import SourceFile
from bustr_transit.timetable import Feed
from schemas.errors import InputError
from schemas.table import Rows


class Proposal(NamedTuple):
    """A line of `[[agency]]` that is a best guess, for the user to confirm."""

    key: str  # such as columns.latitude
    value: str
    evidence: str


@dataclass(frozen=True, eq=False)
class Recognised:
    """A file that is an input. Files that were not opened share that of a file like them."""

    setting: str  # the key of `[[agency]]` that should name it
    format: str
    file: SourceFile
    proposals: tuple[Proposal, ...] = ()
    rows: Rows = field(default_factory=dict)  # some of what its reader made of it
    feeds: tuple[Feed, ...] = ()  # if it is GTFS
    fault: InputError | None = None  # why its reader refuses it


class LeftOut(NamedTuple):
    """A file that is no input, and why."""

    reason: str
    # An empty or damaged file does not show what it is, so it goes with the files that are named like it.
    is_obscure: bool = False


# Each file by its path within the folder.
Found = dict[str, Recognised | LeftOut]


def list_inputs(found: Found, *settings: str) -> dict[str, Recognised]:
    """Pick out the files that were recognised for any of these settings."""
    return {
        path: kind
        for path, kind in found.items()
        if isinstance(kind, Recognised) and kind.setting in settings
    }


def list_feeds(found: Found) -> list[Feed]:
    """List the GTFS versions that were read."""
    return [feed for kind in dict.fromkeys(list_inputs(found, "gtfs").values()) for feed in kind.feeds]


def word_fault(error: InputError, file: SourceFile) -> str:
    """Word a reader's error as a reason that follows the file's name."""
    return str(error).removeprefix(file.name).lstrip(":/ ")
