"""The fewest folders, patterns and files that name exactly some of a folder's files."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import PurePosixPath

from bustr.cli.options import DEFAULT_HOME
from bustr.onboarding.families import NUMBER, group_families


def find_locations(own: Collection[str], others: Collection[str]) -> list[str]:
    """Find locations that take every path in `own` and none in `others`.

    Folders and patterns come before single files, since they will take next week's files too.
    """
    mixed = {folder for path in others for folder in _list_folders(path)}
    # The outermost folder that holds nothing else, if a file has one.
    homes = {path: next((f for f in _list_folders(path) if f not in mixed), None) for path in own}
    folders = sorted({folder for folder in homes.values() if folder})
    loose = sorted(path for path, folder in homes.items() if not folder)
    if len(folders) + len(loose) == 1:
        return folders + loose
    if pattern := _find_pattern(sorted(own), others):
        return [pattern]
    for family in group_families(loose):
        pattern = _find_pattern(family, others) if len(family) > 1 else None
        folders += [pattern] if pattern else family
    return sorted(set(folders))


def _list_folders(path: str) -> list[str]:
    """List the folders that a path is in, outermost first."""
    return [str(parent) for parent in PurePosixPath(path).parents[:-1]][::-1]


def _find_pattern(paths: list[str], others: Collection[str]) -> str | None:
    """Find a pattern for all these paths that takes no other, and none of the files that a run will write."""
    for pattern in _propose_patterns(paths):
        matches = re.compile(re.escape(pattern).replace(r"\*", ".*")).fullmatch
        reaches_home = f"{DEFAULT_HOME}/".startswith(pattern.partition("*")[0])
        if not reaches_home and all(map(matches, paths)) and not any(map(matches, others)):
            return pattern
    return None


def _propose_patterns(paths: list[str]) -> Iterator[str]:
    """Propose patterns, beginning with those that hold no digit, which next month's files will still fit."""
    starts = _find_common_start(paths)
    # Words keep their letters, unless a digest is the only way to tell what the names share.
    for number in (r"\d+([-_.:T ]\d+)*", rf"{NUMBER}([-_.:T ]{NUMBER})*"):
        pattern = re.sub(r"\*(/\*)+", "*", re.sub(number, "*", paths[0]))
        shared_folder = starts[: starts.rfind("/") + 1]
        if "*" in pattern:
            yield pattern
            # A number in the name of the one folder that holds them all is part of its name.
            yield shared_folder + re.sub(number, "*", paths[0].removeprefix(shared_folder))
    ends = _find_common_start([path[::-1] for path in paths])[::-1]
    ends = re.sub(r"^.*\d(?=.*\.)", "", ends)
    # Cut back to a whole word: pings.csv and positions.csv do not make p*s.csv.
    ends = re.sub(r"^[^\W_]+", "", ends)
    yield re.sub(r"[^\W_]+$", "", re.sub(r"\d.*", "", starts)) + f"*{ends}"
    if century := re.match(r"\D*\d\d?", starts):  # 20240304.csv and 20240305.csv, beside the config
        yield f"{century[0]}*{ends}"


def _find_common_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071 (letter by letter is what is wanted)
