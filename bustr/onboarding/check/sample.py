"""Reading enough of an input to judge it in seconds: all of a small one, and a spread of a large one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from bustr.onboarding.families import group_families, pick_evenly
from bustr_transit.feeds.files import SourceFile
from jobs.ledger.kinds import InputKind
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.table import Rows, Table

# About three seconds of reading.
_BUDGET_BYTES = 32 * 2**20
_BUDGET_ROWS = 2_000_000
_MOST_FILES = 1000
# Files are read in this many groups, so that one bad file does not hide the others.
_GROUPS = 30


@dataclass
class Sample:
    """The rows and errors that came of reading `opened` of an input's `files`."""

    files: Sequence[SourceFile]
    opened: int
    is_cut_short: bool = False  # some file was not read to its end
    errors: list[InputError] = field(default_factory=list)
    parts: list[Rows] = field(default_factory=list)

    @property
    def is_whole(self) -> bool:
        """Whether every file was read to its end."""
        return self.opened == len(self.files) and not self.is_cut_short

    def __getitem__(self, table: Table) -> pa.Table:
        return pa.concat_tables([table.empty(), *(part[table] for part in self.parts if table in part)])


@dataclass(frozen=True)
class Sampler:
    """Reads some of an input's files, within a budget of bytes and rows."""

    kind: InputKind
    files: Sequence[SourceFile]
    agency: Agency
    timezone: str

    def take_spread(self) -> Sample:
        """Read files evenly spaced from the first to the last, and those least like the others."""
        chosen = {*pick_evenly(self.files, max(self._count_affordable(), _GROUPS)), *self._list_odd_ones()}
        files = [file for file in self.files if file in chosen]
        step = max(1, len(files) // _GROUPS)
        return self._read([files[first : first + step] for first in range(0, len(files), step)])

    def take_stretch(self, name: str) -> Sample:
        """Read the named file and those around it. Only consecutive snapshots can follow a bus."""
        count = max(self._count_affordable(), 1)
        names = [file.name for file in self.files]
        first = max(0, min((names.index(name) if name in names else 0) - count // 2, len(names) - count))
        return self._read([self.files[first : first + count]])

    def _count_affordable(self) -> int:
        size = sum(file.size for file in self.files)
        return min(len(self.files) * _BUDGET_BYTES // max(size, 1), _MOST_FILES)

    def _list_odd_ones(self) -> list[SourceFile]:
        """List a file of each name that few share, and the smallest: a stray, or a download that failed."""
        by_name = {file.name: file for file in self.files}
        rare = sorted(group_families(by_name), key=len)[:_GROUPS]
        smallest = sorted((file for file in self.files if file.size), key=lambda file: file.size)[:1]
        return [by_name[family[0]] for family in rare] + smallest

    def _read(self, groups: Sequence[Sequence[SourceFile]]) -> Sample:
        sample = Sample(self.files, sum(map(len, groups)))
        is_large = sum(file.size for file in self.files) > _BUDGET_BYTES
        for group in groups:
            allowance = _BUDGET_ROWS / len(groups) if is_large else float("inf")
            try:
                for part in self.kind.read(group, self.agency, self.timezone):
                    if allowance <= 0:
                        sample.is_cut_short = True
                        break
                    sample.parts.append(part)
                    allowance -= sum(map(len, part.values()))
            except InputError as error:
                sample.errors.append(error)
        return sample
