"""Rows of a table as its file had them, and the lookup of columns by their many names."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from bustr_transit.feeds import limits
from schemas.config.agency import Agency
from schemas.errors import InputError


@dataclass(frozen=True, eq=False)
class SourceBatch:
    """Consecutive rows of one input file, with what is needed to parse them and to name them in errors."""

    source: str
    agency: Agency
    modified_s: float
    # Named by `normalise`. From CSV, all is trimmed text and a blank is null; other formats keep their types.
    rows: pa.Table
    titles: Mapping[str, str]  # each column's header as it was written
    preamble: Sequence[Sequence[str]] = ()  # the cells of the lines above the header
    malformed: Sequence[str] = ()  # lines that do not fit the header, to be rejected
    encoding_is_guessed: bool = False
    inferred: dict[str, str] = field(default_factory=dict)  # what earlier batches of the file made clear
    member: str | None = None  # for messages, where `source` is an archive

    def find(self, *aliases: str) -> str | None:
        """Return the column with the first of these names, ignoring case, spaces and punctuation."""
        present = self._by_squashed_name
        return next((present[key] for key in map(_squash, aliases) if key in present), None)

    def find_columns(
        self,
        aliases: Mapping[str, Sequence[str]],
        required: Collection[str] = (),
        setting: str | None = None,
    ) -> dict[str, str]:
        """Map each field in `aliases` to its column, raising an error if a `required` field has none.

        `setting` names a mapping in the agency's config, such as `columns`, which overrides the aliases.
        """
        chosen: Mapping[str, str] = getattr(self.agency, setting) if setting else {}
        named = {name: column for name, title in chosen.items() if (column := self.find(title))}
        found = {}
        for name, names in aliases.items():
            # A folder may mix layouts, so a file without the mapped column may still have a usual one.
            free = (column for column in map(self.find, (*names, name)) if column not in named.values())
            if column := named.get(name) or next(filter(None, free), None):
                found[name] = column
        for name in required:
            if name not in found:
                raise self._make_missing_column_error(name, chosen.get(name), found.values(), setting)
        return found

    def sample(self, count: int) -> "SourceBatch":
        """Copy the batch with at most `count` of its rows, evenly spread."""
        if len(self.rows) <= count:
            return self
        return replace(self, rows=self.rows.take(np.linspace(0, len(self.rows) - 1, count, dtype=int)))

    def make_error(self, cause: str, remedy: str) -> InputError:
        """Build an error that names this batch's file."""
        return InputError(f"{self.member or self.source}: {cause}", remedy)

    @cached_property
    def _by_squashed_name(self) -> dict[str, str]:
        return {_squash(name): name for name in reversed(self.rows.column_names)}

    def _make_missing_column_error(
        self, name: str, chosen: str | None, used: Collection[str], setting: str | None
    ) -> InputError:
        titles = [title[:40] for title in self.titles.values()]
        listing = ", ".join(titles[:30]) + (", ..." if len(titles) > 30 else "")
        if chosen:
            return self.make_error(
                f'no column "{chosen}" among [{listing}]', f"Mend {setting}.{name} in bustr.toml."
            )
        spare = [title[:40] for column, title in self.titles.items() if column not in used]
        example = spare[0] if len(spare) == 1 else "COLUMN"
        remedy = f'Name it in bustr.toml: {setting}.{name} = "{example}"' if setting else "Add the column."
        return self.make_error(f"no {name} column among [{listing}]", remedy)


def normalise(title: str) -> str:
    """Turn a header into a column name: `Temp (°C)` into `temp_c`, `trip.route_id` into `trip_route_id`."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", title).casefold()).strip("_")


def name_columns(titles: Iterable[str], source: str) -> dict[str, str]:
    """Map a distinct normalised name to each title. A blank or repeated one gets its position added."""
    named: dict[str, str] = {}
    for position, title in enumerate(titles, 1):
        limits.check_cells(source, 0, position)
        name = normalise(title) or f"column_{position}"
        while name in named:
            name = f"{name}_{position}"
        named[name] = title.strip()
    return named


@lru_cache(maxsize=4096)
def _squash(title: str) -> str:
    return normalise(title).replace("_", "")
