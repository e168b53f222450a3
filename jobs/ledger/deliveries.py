"""Record what files hold now: which inputs are new, which were moved, and which were overwritten."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from jobs.ledger.entries import Entry, Tenure, strip_packing

# A time further ahead than any time zone's error is wrong, and would beat every later correction.
_MAX_AHEAD_NS = 86_400 * 10**9
# How many of a name's last contents a new one is compared with, to see if the file grew or was cut short.
_COMPARED_CONTENTS = 8

BeginsWith = Callable[[Entry, Entry], bool]  # whether the second entry's content is the start of the first's


def record_deliveries(
    entries: dict[str, Entry],
    signatures: Mapping[str, str],
    contents: Mapping[str, Sequence[Entry]],
    begins_with: BeginsWith,
    now_ns: int,
) -> None:
    """Bring `entries` up to date.

    `signatures` has every file that is there now, and `contents` has what was found in the changed ones.
    """
    for entry in entries.values():
        for name in entry.signatures.keys() & contents.keys():
            del entry.signatures[name]
    arrivals: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, found in contents.items():
        for content in found:
            entry = _enter(entries, content, now_ns)
            entry.signatures[name] = signatures[name]
            if entry.size:
                arrivals[strip_packing(name)][entry.id] = entry
    mark_present(entries.values(), signatures)

    holders = defaultdict(list)
    for entry in entries.values():
        for name in entry.tenures.keys() & arrivals.keys():
            holders[name].append(entry)
    for name, arrived in arrivals.items():
        _hand_over(name, holders[name], list(arrived.values()), begins_with)


def mark_present(entries: Iterable[Entry], signatures: Mapping[str, str]) -> None:
    """Note which entries a file holds now. One that was put back counts in full, as if it had never left."""
    for entry in entries:
        entry.present_in = tuple(
            name for name, then in entry.signatures.items() if signatures.get(name) == then
        )
        if entry.is_present:
            entry.dropped_weeks = frozenset()
            for name in entry.overwritten_as:
                entry.tenures[name] = entry.tenures[name]._replace(is_overwritten=False)


def _enter(entries: dict[str, Entry], content: Entry, now_ns: int) -> Entry:
    """Return the entry that has this content, adding it if it is new."""
    entry = entries.setdefault(content.id, content)
    if entry is content:
        entry.taken_in_ns = now_ns
    elif entry.taken_in_ns == now_ns and content.modified_ns < entry.modified_ns:
        # A file and its later copy came together. The copy must not make their content newer.
        entry.name, entry.source, entry.modified_ns = content.name, content.source, content.modified_ns
    if entry.modified_ns > now_ns + _MAX_AHEAD_NS:
        entry.modified_ns = now_ns
    entry.place = content.place or entry.place
    return entry


def _hand_over(name: str, earlier: list[Entry], arrived: list[Entry], begins_with: BeginsWith) -> None:
    """Record one delivery under a name: `arrived` hold it now, and `earlier` have held it before."""
    holding = {entry for entry in earlier if entry.tenures[name].until is None}
    delivery = 1 + max(
        (entry.tenures[name].until or entry.tenures[name].since for entry in earlier), default=0
    )
    for entry in holding.difference(arrived):
        entry.tenures[name] = Tenure(entry.tenures[name].since, delivery, not entry.is_present)
    beaten = [e for e in earlier if e.tenures[name].is_overwritten and _could_win(e)]
    newest_ns = max((entry.modified_ns for entry in set(beaten).difference(arrived)), default=-1)
    for entry in arrived:
        if entry in holding:
            continue
        if len(arrived) == 1 and not entry.tenures:
            _compare_starts(entry, sorted(earlier, key=lambda e: -e.tenures[name].since), begins_with)
        elif entry.contained_in and entry.form == "whole":  # a file that had grown is as it was before
            entry.form = "truncated"
        if entry.modified_ns <= newest_ns:  # what overwrites a file is newer than it, whatever its time says
            entry.modified_ns, entry.reading = newest_ns + 1, ""
        entry.tenures[name] = Tenure(delivery)


def _could_win(entry: Entry) -> bool:
    """Tell whether an entry may have rows that would beat an older one's."""
    has_no_rows = entry.reading and not entry.spans and not entry.has_undated_rows
    return not entry.is_cut_short and not has_no_rows


def _compare_starts(new: Entry, earlier: Sequence[Entry], begins_with: BeginsWith) -> None:
    """Note if a new content is an earlier one that has grown, or the start of one."""
    if not _can_grow(new):
        return
    for old in list(filter(_can_grow, earlier))[:_COMPARED_CONTENTS]:
        if old.size < new.size and not old.contained_in and begins_with(new, old):
            for start in [entry for entry in earlier if entry.place == old.place]:
                start.place = new.place  # one copy serves every length that the file has had
            if old.spans and not old.is_cut_short:
                new.form = "whole"  # if it was caught in mid-append, it must not give up what it had won
            old.contained_in = new.id
            old.clear_reading()
            if old.forgotten_weeks:
                new.forgotten_weeks, new.forgotten_ns = old.forgotten_weeks, old.forgotten_ns
        elif old.size > new.size and not new.contained_in and begins_with(old, new):
            new.contained_in, new.place = old.id, old.place
            new.form = "torn" if new.form == "torn" else "truncated"


def _can_grow(entry: Entry) -> bool:
    """Tell whether an entry is of a form that grows at its end, as Parquet and zip do not."""
    return entry.place is not None and entry.place.is_compressed and entry.form != "rows"
