"""One input in the ledger, and its row in the table `ledger`, whose columns explain each field."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from schemas.tables.ledger import LEDGER
from schemas.weeks import week_of

Form = Literal["whole", "torn", "truncated", "rows", "version"]


class Place(NamedTuple):
    """Where a copy lies in a pack."""

    pack: str
    offset: int
    size: int
    is_compressed: bool


class Tenure(NamedTuple):
    """How long a name held an input. The deliveries under one name are numbered from 1."""

    since: int
    until: int | None = None
    is_overwritten: bool = False  # as opposed to moved to another name


class DaySpan(NamedTuple):
    """An input's rows on one day. Forecasts have no span of time: they neither replace nor are replaced."""

    rows: int
    first_s: float | None = None
    last_s: float | None = None

    def join(self, other: "DaySpan") -> "DaySpan":
        """Return the span of both sets of rows."""
        if self.first_s is None or self.last_s is None or other.first_s is None or other.last_s is None:
            return DaySpan(self.rows + other.rows)
        return DaySpan(
            self.rows + other.rows, min(self.first_s, other.first_s), max(self.last_s, other.last_s)
        )


@dataclass(slots=True, eq=False)
class Entry:
    """An input: what it is, what became of its files, what reading it found, and what is left out of it."""

    id: str
    name: str
    source: str
    form: Form = "whole"
    size: int = 0
    modified_ns: int = 0
    taken_in_ns: int = 0
    place: Place | None = None

    contained_in: str = ""
    signatures: dict[str, str] = field(default_factory=dict)  # by the file's name
    tenures: dict[str, Tenure] = field(default_factory=dict)  # by the name without its packing
    present_in: tuple[str, ...] = ()  # the files that hold it now; not stored

    settings: str = ""
    reading: str = ""
    spans: dict[date, DaySpan] = field(default_factory=dict)
    rejected_weeks: frozenset[str] = frozenset()
    has_undated_rows: bool = False

    is_forgotten: bool = False
    forgotten_weeks: frozenset[str] = frozenset()
    forgotten_ns: int = 0
    dropped_weeks: frozenset[str] = frozenset()

    @property
    def is_present(self) -> bool:
        """Whether a file holds it now."""
        return bool(self.present_in)

    @property
    def is_live(self) -> bool:
        """Whether it can be read, and is not forgotten."""
        return self.place is not None and not self.is_forgotten

    @property
    def is_all_forgotten(self) -> bool:
        """Whether it is forgotten whole, or in every week that it has rows for."""
        is_in_weeks = self.spans and not self.has_undated_rows and self.weeks <= self.forgotten_weeks
        return self.is_forgotten or bool(is_in_weeks)

    @property
    def is_cut_short(self) -> bool:
        """Whether its end is missing. Taking the last lines off a table with no dates is an ordinary edit."""
        is_edit = self.has_undated_rows and not self.spans
        return self.form == "torn" or (self.form == "truncated" and not is_edit)

    @property
    def overwritten_as(self) -> list[str]:
        """The names under which other content took its place."""
        return [name for name, tenure in self.tenures.items() if tenure.is_overwritten]

    @property
    def weeks(self) -> set[str]:
        """The weeks in which it has rows, kept or rejected."""
        return {*map(week_of, self.spans), *self.rejected_weeks}

    @property
    def newness(self) -> tuple[object, ...]:
        """Sorts inputs so that the last is the one that wins. `a-fixed.csv` comes after `a.csv`."""
        return self.form != "torn", self.modified_ns, self.taken_in_ns, self.name.split("."), self.id

    def list_days(self) -> list[date]:
        """List the days that it has rows for, less those of weeks that are left out."""
        left_out = self.forgotten_weeks | self.dropped_weeks
        return [day for day in self.spans if not left_out or week_of(day) not in left_out]

    def pick_weeks(self, weeks: Iterable[str]) -> set[str]:
        """Pick those of some weeks in which it has rows, or all of them if that is not known."""
        return self.weeks.intersection(weeks) if self.reading or self.spans else set(weeks)

    def clear_reading(self) -> None:
        """Drop what reading it found, so that it is read again before it is next used."""
        self.reading, self.spans, self.rejected_weeks, self.has_undated_rows = "", {}, frozenset(), False


def strip_packing(name: str) -> str:
    """Take endings such as .gz off a file's name."""
    return re.sub(r"(\.(gz|bz2|xz|zst))+$", "", name, flags=re.IGNORECASE)


_SAME_NAME = (
    *("name", "source", "form", "size", "modified_ns", "taken_in_ns", "contained_in", "settings", "reading"),
    *("has_undated_rows", "is_forgotten", "forgotten_ns"),
)
_WEEK_SETS = ("rejected_weeks", "forgotten_weeks", "dropped_weeks")
_PLACE = ("pack", "pack_offset", "pack_size", "is_compressed")
_TENURE = ("held_from", "held_until", "is_overwritten")
_SPAN = ("row_counts", "first_s", "last_s")


def build_ledger_rows(agency_id: str, kind: str, entries: Iterable[Entry]) -> pa.Table:
    """Turn entries into rows of `ledger`."""
    labels = {"agency_id": agency_id, "input": kind}
    return LEDGER.from_records([labels | _to_record(entry) for entry in entries])


def parse_ledger_rows(rows: pa.Table) -> list[Entry]:
    """Turn rows of `ledger` into entries."""
    return [_to_entry(row) for batch in rows.to_batches(10_000) for row in batch.to_pylist()]


def _to_record(entry: Entry) -> dict[str, Any]:
    return {
        "input_id": entry.id,
        **{name: getattr(entry, name) for name in _SAME_NAME},
        **{name: sorted(getattr(entry, name)) for name in _WEEK_SETS},
        **dict(zip(_PLACE, entry.place or ("", 0, 0, False), strict=True)),
        "files": list(entry.signatures),
        "signatures": list(entry.signatures.values()),
        "names": list(entry.tenures),
        **{name: [tenure[at] for tenure in entry.tenures.values()] for at, name in enumerate(_TENURE)},
        "service_dates": list(entry.spans),
        **{name: [span[at] for span in entry.spans.values()] for at, name in enumerate(_SPAN)},
    }


def _to_entry(row: dict[str, Any]) -> Entry:
    week_sets: dict[str, Any] = {name: frozenset(row[name]) for name in _WEEK_SETS if row[name]}
    return Entry(
        id=row["input_id"],
        **{name: row[name] for name in _SAME_NAME},
        **week_sets,
        place=Place(*(row[name] for name in _PLACE)) if row["pack"] else None,
        signatures=dict(zip(row["files"], row["signatures"], strict=True)),
        tenures=dict(zip(row["names"], map(Tenure, *(row[name] for name in _TENURE)), strict=True)),
        spans=dict(zip(row["service_dates"], map(DaySpan, *(row[name] for name in _SPAN)), strict=True)),
    )
