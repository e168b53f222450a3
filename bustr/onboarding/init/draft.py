"""A commented config for the files in a folder."""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bustr.onboarding.families import group_families
from bustr.onboarding.init.agencies import split_by_agency
from bustr.onboarding.init.locations import find_locations
from bustr.onboarding.init.recognised import Found, LeftOut, Recognised, list_inputs
from bustr.onboarding.init.selection import FileSelection, select_inputs
from bustr.onboarding.init.survey import survey
from bustr.onboarding.inputs import OF_BUSES
from bustr.onboarding.wording import blank_unprintable, format_count, format_entries
from bustr_transit.feeds.gtfs.feed_files import identify_gtfs_file
from schemas.config.agency import Agency
from schemas.errors import InputError

_EXAMPLES = {
    "gtfs": "gtfs.zip",
    "stops": None,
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
_NO_TIMETABLE = (
    "none found: add the timetable. Agencies publish it as a GTFS zip, and mobilitydatabase.org lists them"
)
# More files than this that are left out for one reason are given as folders and patterns.
_MOST_NAMED = 8
_LINE_WIDTH = 80


@dataclass
class Draft:
    """The lines of a bustr.toml, and those that tell the user what it names and what it leaves out."""

    lines: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        """The whole config."""
        return "\n".join([_HEADER, *self.lines, _SPLIT])


def draft_config(folder: Path, beside: Path) -> Draft:
    """Draft a config for the files in a folder, with paths relative to `beside`."""
    found, passed_over = survey(folder)
    agencies, unused = split_by_agency(found, folder.name)
    draft, named = Draft(), set[str]()
    for name, own in agencies.items():
        selection = select_inputs(own)
        _add_agency(draft, name, selection, found.keys(), Path(os.path.relpath(folder, beside)))
        unused |= selection.found
        named |= list_inputs(selection.found, *_EXAMPLES).keys()
    left_out = {path: kind for path, kind in unused.items() if path not in named}
    reasons = format_entries(("not used", line) for line in _explain(left_out, passed_over, found.keys()))
    if not any(list_inputs(own, "gtfs", *OF_BUSES) for own in agencies.values()):
        raise InputError(
            f"{folder}: no GTFS, positions or stop visits among its {format_count(len(found), 'file')}",
            "docs/your-data.md lists the formats. With no history, start with `bustr collect`."
            + f"\n{reasons}" * bool(reasons),
        )
    draft.summary += [reasons] if reasons else []
    return draft


def _add_agency(
    draft: Draft, name: str, selection: FileSelection, paths: Collection[str], root: Path
) -> None:
    """Draft one `[[agency]]`. An input that was not found gets a commented example."""
    draft.lines += ["", "[[agency]]", f"id = {_quote(name)}"]
    entries, faults = [], dict[str, str]()
    for setting, example in _EXAMPLES.items():
        if own := list_inputs(selection.found, setting):
            places = [_spell(root / place) for place in _locate(setting, own, paths)]
            formats = " and ".join(sorted({kind.format for kind in own.values()}))
            what = f"{formats}, {format_count(len(own), 'file')}"
            draft.lines.append(f"{setting} = {_format_locations(places)}  # {what}")
            entries.append((setting, f"{blank_unprintable(', '.join(places))}: {what}"))
            faults |= {kind.fault.remedy: str(kind.fault) for kind in reversed(own.values()) if kind.fault}
        elif example:
            meaning = " ".join((Agency.model_fields[setting].description or "").split())
            draft.lines.append(f"# {setting} = {_quote(example)}  # {meaning}")
            if setting == "gtfs" and not list_inputs(selection.found, "stops"):
                entries.append((setting, _NO_TIMETABLE))
    for key, value, evidence in selection.proposals:
        draft.lines.append(f"{key} = {_quote(value)}  # Confirm this guess: {blank_unprintable(evidence)}")
        entries.append(("to confirm", f"{key} = {_quote(value)}: {blank_unprintable(evidence)}"))
    draft.lines += [f"# To mend: {blank_unprintable(fault)}" for fault in faults.values()]
    draft.summary += [name, format_entries([*entries, *(("to mend", fault) for fault in faults.values())])]


def _locate(setting: str, own: dict[str, Recognised], paths: Collection[str]) -> list[str]:
    if setting in ("stops", "osm"):
        return list(own)
    others = [path for path in paths if path not in own]
    if setting != "gtfs":
        return find_locations(own, others)
    # The GTFS reader passes over all but zips and the files that the standard names.
    others = [path for path in others if identify_gtfs_file(path) or path.lower().endswith(".zip")]
    if not others and any("/" not in path and identify_gtfs_file(path) for path in own):
        return ["."]
    # A folder with other things in it would take them too, as soon as one of them is zipped.
    loose = {path.rpartition("/")[0] for path in own if identify_gtfs_file(path)}
    others += [path for path in paths if path not in own and path.rpartition("/")[0] not in loose]
    return find_locations(own, others)


def _explain(left_out: Found, passed_over: dict[str, str], paths: Collection[str]) -> Iterator[str]:
    """Say why each file is left out, once for all those with one reason."""
    by_reason = defaultdict(list)
    closed = tuple(path for path in passed_over if path.endswith("/"))
    for path, kind in left_out.items():
        if isinstance(kind, LeftOut) and not path.startswith(closed):
            by_reason[kind.reason].append(path)
    for path, reason in passed_over.items():
        by_reason[reason].append(path)
    for reason, own in sorted(by_reason.items(), key=lambda item: min(item[1])):
        names = ", ".join(sorted(own))
        if len(own) > _MOST_NAMED:
            places = find_locations(own, {*paths, *passed_over} - set(own))
            series = (
                f"{f[0]} to {f[-1]}" if len(f) > _MOST_NAMED else ", ".join(f) for f in group_families(places)
            )
            names = f"{', '.join(series)} ({len(own):,} files)"
        yield f"{blank_unprintable(names)}: {blank_unprintable(reason)}"


def _spell(path: Path) -> str:
    """Spell a relative path so that the config reads it back as the same one."""
    return f"./{path}" if str(path).startswith("~") else str(path)


def _format_locations(places: list[str]) -> str:
    quoted = [_quote(place) for place in places]
    if len(places) == 1:
        return quoted[0]
    if len(line := f"[{', '.join(quoted)}]") <= _LINE_WIDTH:
        return line
    return "[\n" + "".join(f"    {place},\n" for place in quoted) + "]"


def _quote(text: str) -> str:
    """Quote text for TOML, whose strings are nearly those of JSON. What cannot be seen is escaped."""
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in quoted)
