"""Rows of a table as its file had them, and the lookup of columns by their many names."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.feeds import limits
from bustr_transit.feeds.vocabulary import split_words, translate
from schemas.config.agency import Agency
from schemas.errors import InputError

# Keys that only wrap a value, as in `LineRef.value`, `time.$date` and `route.data.id`.
_WRAPPER_KEYS = re.compile(r"\.(value|low|\$\w+|#text|data(?=\.id$))(?=\.|$)")
# What lies under such a key is not about the row itself: `next_stop.lat` is not where the bus is.
_OTHER_THINGS = re.compile(
    r"stop|station|call|origin|dest|next|prev|driver|arriv|depart|sched|start", re.IGNORECASE
)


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
    part: str | None = None  # the sheet or table, where the file holds several

    @property
    def has_header(self) -> bool:
        """Whether the file names its columns. If not, they are `column_1`, `column_2` and so on."""
        return not all(name.startswith("column_") for name in self.titles) or not self.titles

    def find(self, *aliases: str) -> str | None:
        """Return the column with the first of these names, ignoring case, spaces and punctuation.

        If there is none, a header that says the same in another language will do.
        """
        return next(self._list_matches(aliases, within_paths=False), None)

    def find_columns(
        self,
        aliases: Mapping[str, Sequence[str]],
        required: Collection[str] = (),
        setting: str | None = None,
        within_paths: bool = False,
    ) -> dict[str, str]:
        """Map each field in `aliases` to its column, raising an error if a `required` field has none.

        `setting` names a mapping in the agency's config, such as `columns`, which overrides the aliases. With
        `within_paths`, the end of a nested key's path may match, as `latitude` does `attributes.latitude`.
        """
        chosen: Mapping[str, str] = getattr(self.agency, setting) if setting else {}
        named = {name: column for name, title in chosen.items() if (column := self._find_chosen(title))}
        found = {}
        for name, names in aliases.items():
            # A folder may mix layouts, so a file without the mapped column may still have a usual one.
            free = (c for c in self._list_matches((*names, name), within_paths) if c not in named.values())
            if column := named.get(name) or next(free, None):
                found[name] = column
        for name in required:
            if name not in found:
                raise self.make_missing_column_error(name, setting, found.values())
        return found

    def head(self, count: int) -> "SourceBatch":
        """Copy the batch with only its first `count` rows."""
        return replace(self, rows=self.rows.slice(0, count))

    def sample(self, count: int) -> "SourceBatch":
        """Copy the batch with at most `count` of its rows, evenly spread."""
        if len(self.rows) <= count:
            return self
        return replace(self, rows=self.rows.take(np.linspace(0, len(self.rows) - 1, count, dtype=int)))

    def make_error(self, cause: str, remedy: str) -> InputError:
        """Build an error that names this batch's file."""
        part = f" ({self.part[:40]})" if self.part else ""
        return InputError(f"{self.member or self.source}{part}: {cause}", remedy)

    def make_missing_column_error(
        self, name: str, setting: str | None, used: Collection[str], likely: Mapping[str, str] | None = None
    ) -> InputError:
        """Build the error for a field that has no column. `likely` has columns to suggest, by field."""
        titles = [title[:40] for title in self.titles.values()]
        if not self.has_header:
            cells = (cell for first in self.rows[:1].to_pylist() for cell in first.items())
            titles = [f"{column} = {str(value or '')[:30]}" for column, value in cells]
        listing = ", ".join(titles[:30]) + (", ..." if len(titles) > 30 else "")
        if setting and (chosen := getattr(self.agency, setting).get(name)):
            return self.make_error(
                f'no column "{chosen}" among [{listing}]', f"Mend {setting}.{name} in bustr.toml."
            )
        cause = f"{'' if self.has_header else 'the header is missing, so '}no {name} column among [{listing}]"
        if not setting:
            return self.make_error(cause, "Add the column." if self.has_header else "Add a header.")
        if likely and name in likely:
            lines = (f'{setting}.{role} = "{self.titles[column][:80]}"' for role, column in likely.items())
            return self.make_error(
                cause, f"Check these guesses, and give each a line in bustr.toml: {', '.join(lines)}"
            )
        spare = [title[:40] for column, title in self.titles.items() if column not in used]
        example = spare[0] if len(spare) == 1 else "COLUMN"
        return self.make_error(cause, f'Name it in bustr.toml: {setting}.{name} = "{example}"')

    def _find_chosen(self, title: str) -> str | None:
        """Find a column that the config names: by its header, by the end of a path, or by its position."""
        names = (title, f"column_{title}", title.rpartition(".")[2])
        exact = (self._index.by_name.get(_squash(name)) for name in names)
        return next(filter(None, exact), None) or self._index.by_path_end.get(_squash(title))

    def _list_matches(self, aliases: Sequence[str], within_paths: bool) -> Iterator[str]:
        """Yield the columns that have any of these names, the surest first."""
        index = self._index
        yield from filter(None, map(index.by_name.get, map(_squash, aliases)))
        if within_paths and index.by_path_end:
            yield from filter(None, map(index.by_path_end.get, map(_squash, aliases)))
        if index.by_meaning:
            yield from filter(None, map(index.by_meaning.get, map(_sort_words, aliases)))

    @cached_property
    def _index(self) -> "_ColumnIndex":
        return _index_columns(tuple((name, self.titles.get(name, name)) for name in self.rows.column_names))


class RawRows(NamedTuple):
    """Rows as a format's parser gives them, with their columns named as in the file."""

    rows: pa.Table
    malformed: Sequence[str] = ()
    encoding_is_guessed: bool = False
    part: str | None = None


class _ColumnIndex(NamedTuple):
    by_name: dict[str, str]
    by_path_end: dict[str, str]
    by_meaning: dict[tuple[str, ...], str]


@lru_cache(maxsize=64)  # an archive has thousands of files with one header
def _index_columns(titles: tuple[tuple[str, str], ...]) -> _ColumnIndex:
    index = _ColumnIndex({}, {}, {})
    for name, title in sorted(titles, key=lambda pair: pair[1].count(".")):
        *holders, key = _WRAPPER_KEYS.sub("", title).split(".")
        if not _OTHER_THINGS.search(".".join(holders)):
            for at in range(len(holders) + 1) if "." in title else ():
                index.by_path_end.setdefault(_squash("".join([*holders[at:], key])), name)
            for words in (title, key):
                english = set(translate(words))
                if "id" in english or not english <= set(split_words(words)):  # as in `id_bus`
                    index.by_meaning.setdefault(_sort_words(words), name)
    for key in ("id", "label"):  # which anything may have
        index.by_path_end.pop(key, None)
    index.by_name.update({_squash(name): name for name, _ in reversed(titles)})
    return index


@lru_cache(maxsize=4096)
def _sort_words(title: str) -> tuple[str, ...]:
    """Reduce a header to its English words, in any order: `codigo_linha` and `route_id` are the same."""
    return tuple(sorted(translate(title)))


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
