"""What a person names to `bustr forget`, and the entries of the ledger that it stands for."""

import posixpath
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from jobs.ledger.entries import Entry, strip_packing
from schemas.errors import ConfigError
from schemas.weeks import WeekRange

_SHORTEST_ID = 6  # characters; fewer could be meant as a name
_WILDCARDS = set("*?[")


@dataclass(frozen=True)
class Selection:
    """Some of an agency's inputs. Each field that is set narrows it, so with none it is the whole agency."""

    file: str | None = None  # a name, a folder, a pattern or an `input_id`
    kind: str | None = None
    weeks: WeekRange | None = None
    version: str | None = None  # of GTFS: a `feed_id` or a `source`

    @property
    def is_whole_agency(self) -> bool:
        """Whether nothing narrows it."""
        return self == Selection()


def find_files(entries: Mapping[str, Entry], text: str) -> list[Entry]:
    """Find the entry with an id, or what the files of some name held last, with their earlier lengths."""
    found = {entry for entry in entries.values() if is_id_of(text, entry.id)}
    if not found:
        holders = [(name, entry) for entry in entries.values() for name in _list_held_names(entry)]
        names = match_names({name for name, _ in holders}, text)
        found = {entry for name, entry in holders if name in names}
    earlier = (entry for entry in entries.values() if entry.contained_in and not _list_held_names(entry))
    return [*found, *(e for e in earlier if e not in found and _is_within(e, found, entries))]


def find_forgotten_files(entries: Mapping[str, Entry], text: str) -> list[Entry]:
    """Like `find_files`, but if none of those is forgotten, add what the same names held before."""
    found = find_files(entries, text)
    if any(entry.forgotten_ns for entry in found):
        return found
    names = match_names({name for entry in found for name in entry.tenures}, text)
    return [*found, *(e for e in entries.values() if e.forgotten_ns and names & e.tenures.keys())]


def is_id_of(text: str, digest: str) -> bool:
    """Tell whether some text is a digest, or enough of its start."""
    return len(text) >= _SHORTEST_ID and digest.startswith(text)


def match_names(names: Collection[str], text: str) -> set[str]:
    """Pick the names that a name, folder or pattern means. It may have more or fewer folders before it."""
    wanted = strip_packing(posixpath.normpath(text))
    parts = wanted.split("/")
    # Without its folder, `2023/*.csv` would mean every file.
    starts = (start for start, part in enumerate(parts) if start == 0 or not _WILDCARDS & set(part))
    for path in ("/".join(parts[start:]) for start in starts):
        if found := {n for n in names if n == path or n.startswith(f"{path}/") or fnmatchcase(n, path)}:
            return found
    found = {name for name in names if name.endswith(f"/{wanted}")}
    if len(found) > 1:
        raise ConfigError(f"{text} could be any of {', '.join(sorted(found)[:5])}", "Give its folder too.")
    return found


def _list_held_names(entry: Entry) -> list[str]:
    held = [name for name, tenure in entry.tenures.items() if tenure.until is None]
    return [*held, strip_packing(entry.name)] if strip_packing(entry.source) in held else held


def _is_within(entry: Entry, containers: Collection[Entry], entries: Mapping[str, Entry]) -> bool:
    container = entries.get(entry.contained_in)
    while container and container not in containers:
        container = entries.get(container.contained_in)
    return container is not None
