"""A commented config for the files in a folder."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bustr.onboarding.recognise import Recognised, recognise_all
from bustr_transit.feeds.files import list_files
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError

# Each file by its path within the folder.
_Found = Mapping[str, Recognised | None]

_EXAMPLES = {
    "gtfs": "gtfs.zip",
    "avl": "avl",
    "stop_visits": "stop_visits",
    "weather": "weather",
    "traffic": "traffic",
    "osm": "city.osm.pbf",
}
_HEADER = "# Paths are relative to this file. docs/configuration.md lists every setting."
_SPLIT = """
# Each run tests on the newest week, validates on the one before, and trains on those before that.
# With fewer than three weeks, name the days instead; `bustr check` suggests them.
# [split]
# train = "2024-03-04..2024-03-07"
# validation = "2024-03-08"
# test = "2024-03-09..2024-03-10"
"""


@dataclass(frozen=True)
class Draft:
    """The text of a bustr.toml, and the lines that tell the user what it names."""

    text: str
    summary: list[str]


def draft_config(folder: Path, beside: Path) -> Draft:
    """Draft a config for the files in a folder, with paths relative to `beside`.

    A folder of agencies' folders gets an `[[agency]]` for each.
    """
    files = [file for file in list_files(str(folder), Storage()) if not _is_our_output(file.name)]
    found = {file.name.partition("/")[2]: kind for file, kind in recognise_all(files).items()}
    if not any(found.values()):
        raise InputError(
            f"{folder}: no GTFS, positions or stop visits among its {len(found):,} files",
            "docs/your-data.md lists the formats. With no history, start with `bustr collect`.",
        )
    agencies = [_draft_agency(folder / below, own, beside) for below, own in _split_by_agency(found).items()]
    text = "\n\n".join([_HEADER, *(agency.text for agency in agencies)]) + "\n" + _SPLIT
    return Draft(text, [line for agency in agencies for line in agency.summary])


def _draft_agency(root: Path, found: _Found, beside: Path) -> Draft:
    """Draft one `[[agency]]`. An input that was not found gets a commented example."""
    name = re.sub(r"[^\w.-]+", "_", root.name).strip("._-") or "agency"
    lines, summary = ["[[agency]]", f"id = {_quote(name)}"], [name]
    unused = set(found)
    for setting in _EXAMPLES:
        place, taken = _locate(setting, found)
        unused -= set(taken)
        if taken:
            path, what = os.path.relpath(root / place, beside), _describe([found[file] for file in taken])
            lines += [f"{setting} = {_quote(path)}  # {what}", *_hint_columns(found[taken[0]])]
            summary.append(f"  {setting:<12} {path}: {what}")
        else:
            meaning = Agency.model_fields[setting].description
            lines.append(f"# {setting} = {_quote(_EXAMPLES[setting])}  # {meaning}")
            if setting == "gtfs":
                summary.append("  gtfs         none found: add the timetable")
    if unused:
        summary.append(f"  not used     {', '.join(sorted(unused)[:5])}" + ", ..." * (len(unused) > 5))
    return Draft("\n".join(lines), summary)


def _is_our_output(name: str) -> bool:
    """Tell whether a file is one of our tables or the simulator's ground truth, which look like inputs."""
    return bool(re.match(r"[^/]*/(.*/)?(bustr-home|truth)/", name))


def _split_by_agency(found: _Found) -> dict[str, _Found]:
    """Group files by top folder, if several such folders each hold a GTFS and pings or stop visits."""
    folders: dict[str, dict[str, Recognised | None]] = defaultdict(dict)
    for path, kind in found.items():
        top, _, below = path.partition("/")
        folders[top][below] = kind
    agencies: dict[str, _Found] = {}
    for top, own in folders.items():
        settings = {kind.setting for kind in own.values() if kind}
        if "gtfs" in settings and settings & {"avl", "stop_visits"}:
            agencies[top] = own
    return agencies if len(agencies) > 1 else {"": found}


def _locate(setting: str, found: _Found) -> tuple[str, list[str]]:
    """Find the folder, file or pattern that takes the most files of one input and none of another.

    Return it with the files that it takes.
    """
    own = sorted(path for path, kind in found.items() if kind and kind.setting == setting)
    others = [path for path, kind in found.items() if kind and kind.setting != setting]
    if not own or setting == "osm":
        return "".join(own[:1]), own[:1]
    if setting == "gtfs" and any("/" not in path and path.endswith(".txt") for path in own):
        return ".", own  # the GTFS reader passes over other files
    folders = sorted({str(parent) for path in own for parent in Path(path).parents[:-1]}, key=len)[:50]
    places = {folder: re.escape(f"{folder}/") + ".*" for folder in folders} | {own[0]: re.escape(own[0])}
    # The pattern is what the names share outside their numbers: gps_0304.csv, gps_0305.csv give gps_*.csv.
    start = re.sub(r"\d[^/]*$|\d.*", "", _find_common_prefix(own))
    end = _find_common_prefix([path[::-1] for path in own])[::-1]
    end = re.sub(r"^.*\d(?=.*\.)", "", end)
    places[f"{start}*{end}"] = f"{re.escape(start)}.*{re.escape(end)}"
    taken = {
        place: list(filter(matches, own))
        for place, pattern in places.items()
        if not any(map(matches := re.compile(pattern, re.DOTALL).fullmatch, others))
    }
    return max(taken.items(), key=lambda choice: len(choice[1]))


def _find_common_prefix(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071 (letter by letter is what is wanted)


def _describe(kinds: list[Recognised | None]) -> str:
    formats = " and ".join(sorted({kind.format for kind in kinds if kind}))
    return f"{formats}, {len(kinds):,} file" + "s" * (len(kinds) > 1)


def _hint_columns(kind: Recognised | None) -> list[str]:
    if not (kind and kind.lacks):
        return []
    spare = ", ".join(_quote(title[:40]) for title in kind.spare[:20])
    return [
        f"# These columns were not recognised: {spare}. Say which is which:",
        *(f'# columns.{name} = ""' for name in kind.lacks),
    ]


def _quote(text: str) -> str:
    """Quote text for TOML, whose strings are nearly those of JSON."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
