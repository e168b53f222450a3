"""A feed that is down sends the same error page at every poll. Each lost snapshot must count."""

import posixpath
from collections.abc import Callable, Iterable, Mapping
from functools import cache

from bustr_transit.feeds.archive import HOLDS_MANY
from bustr_transit.feeds.files import SourceFile
from jobs.ledger.entries import Entry, strip_packing
from jobs.ledger.kinds import InputKind
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.ids import content_id
from schemas.tables.audit import REJECTED_ROWS


def tell_corrupt_apart(
    contents: Iterable[Entry], entries: Mapping[str, Entry], is_corrupt: Callable[[Entry], bool]
) -> None:
    """Give a corrupt snapshot an id of its own if its content is known under another name."""
    is_corrupt, firsts = cache(is_corrupt), dict[str, Entry]()
    for content in contents:
        first = entries.get(content.id) or firsts.setdefault(content.id, content)
        name = _find_own_name(content)
        if name == _find_own_name(first) or HOLDS_MANY.search(name) or first.spans or not first.place:
            continue
        if is_corrupt(first):
            content.id, content.place = content_id(content.id, name), first.place


def is_corrupt_snapshot(file: SourceFile, kind: InputKind, agency: Agency) -> bool:
    """Tell whether the kind's reader sets a file aside as corrupt."""
    try:
        rejected = [rows[REJECTED_ROWS] for rows in kind.read([file], agency, "UTC") if REJECTED_ROWS in rows]
    except InputError:  # which the stage meets again, and reports
        return False
    return any("corrupt_snapshot" in rows["reason"].to_pylist() for rows in rejected)


def _find_own_name(entry: Entry) -> str:
    return posixpath.basename(strip_packing(entry.name))
