"""Reading enough of an input to judge it in seconds: all of a small one, and a spread of a large one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from bustr.onboarding.recognise import pick_evenly
from bustr_transit.feeds.files import SourceFile
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.table import Rows, Table

Reader = Callable[[Sequence[SourceFile], Agency, str], Iterator[Rows]]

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


def take_sample(read: Reader, files: Sequence[SourceFile], agency: Agency, timezone: str) -> Sample:
    """Read as many of the files as fit a budget of bytes and rows, evenly spaced among them."""
    size = sum(file.size for file in files)
    affordable = len(files) * _BUDGET_BYTES // max(size, 1)
    chosen = pick_evenly(files, min(max(affordable, _GROUPS), _MOST_FILES))
    sample = Sample(files, len(chosen))
    step = max(1, len(chosen) // _GROUPS)
    groups = [chosen[first : first + step] for first in range(0, len(chosen), step)]
    for group in groups:
        allowance = _BUDGET_ROWS / len(groups) if size > _BUDGET_BYTES else float("inf")
        try:
            for part in read(group, agency, timezone):
                if allowance <= 0:
                    sample.is_cut_short = True
                    break
                sample.parts.append(part)
                allowance -= sum(map(len, part.values()))
        except InputError as error:
            sample.errors.append(error)
    return sample
