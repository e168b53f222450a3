"""The shingles that a split trains, validates and tests on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from bustr_jax.data.scanning import scan_shingles
from bustr_jax.data.withholding import Withheld
from bustr_jax.models.travel_time.model import Shards
from schemas.config import Config
from schemas.errors import NotEnoughDataError
from schemas.lake import Lake
from schemas.run import Run
from schemas.split import Split, splits_of
from schemas.tables.audit import BUILDS
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.shingles import SHINGLES
from schemas.tables.timetable import PATTERNS

# The tables that training and evaluating a travel-time model read.
SHINGLE_INPUTS = (SHINGLES, PATTERNS, SEGMENT_DAYS, BUILDS)

_Part = Literal["train", "validation", "test"]


@dataclass(frozen=True)
class SplitShingles:
    """Reads the parts of a split from `shingles`, each ordered by `shingle_id`.

    A part with more rows than `[split]` allows is sampled at random. It is read in batches, so memory
    depends on that cap and not on the size of the lake.
    """

    lake: Lake
    config: Config
    split: Split

    @cached_property
    def withheld(self) -> Withheld:
        """The routes and areas that only the test part has."""
        return Withheld(self.lake, self.config, self.split)

    def read_train(self, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        """Read up to `split.max_train_rows` shingles of the training days."""
        return self._read("train", slice(self.config.split.max_train_rows), columns)

    def read_validation(self) -> pa.Table:
        """Read up to `split.max_validation_rows` shingles of the validation days."""
        return self._read("validation", slice(self.config.split.max_validation_rows))

    def read_test(self, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        """Read up to `split.max_test_rows` shingles of the test days."""
        return self._read("test", slice(self.config.split.max_test_rows), columns)

    def plan_shards(self) -> Shards | None:
        """Divide all the training shingles into shards within the cap; None if `read_train` has them all."""
        rows = len(self._draw("train"))
        count = math.ceil(rows / self.config.split.max_train_rows)

        def read(shard: int) -> pa.Table:
            return self._read("train", slice(shard * rows // count, (shard + 1) * rows // count))

        return Shards(rows, count, read) if count > 1 else None

    def _read(self, part: _Part, ranks: slice, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        """Read the rows at these ranks in a seeded shuffle of the part.

        The shuffle sorts rows by their draw. With draws 7, 2, 9 and 4, the ranks 0:2 are the rows that drew
        from 2 to 4, which each batch can pick out without seeing the others.
        """
        drawn = self._draw(part)
        chosen = np.sort(drawn)[ranks]

        def is_chosen(batch: pa.RecordBatch) -> np.ndarray:
            draws = draw_by_id(batch["shingle_id"], self.config.split.seed)
            return (chosen[0] <= draws) & (draws <= chosen[-1])

        batches = self._scan(part, list(dict.fromkeys([*columns, "shingle_id"])))
        if len(chosen) < len(drawn):
            batches = (batch.filter(is_chosen(batch)) for batch in batches)
        rows = pa.Table.from_batches(batches)
        order = pc.sort_indices(rows["shingle_id"])
        for name in rows.column_names:  # a column at a time, so that sorting does not hold two copies
            rows = rows.set_column(rows.schema.get_field_index(name), name, rows[name].take(order))
        return rows.select(list(columns))

    def _draw(self, part: _Part) -> np.ndarray:
        batches = self._scan(part, ["shingle_id"])
        drawn = [draw_by_id(batch["shingle_id"], self.config.split.seed) for batch in batches if len(batch)]
        if not drawn:
            raise self._explain_empty(part)
        return np.concatenate(drawn)

    def _scan(self, part: _Part, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if part == "test":
            return scan_shingles(self.lake, self.config, self.split.test, columns)
        return self.withheld.scan_remaining(getattr(self.split, part), columns)

    def _explain_empty(self, part: _Part) -> NotEnoughDataError:
        days = getattr(self.split, part)
        if any(len(batch) for batch in scan_shingles(self.lake, self.config, days, ["shingle_id"])):
            return NotEnoughDataError(
                f"Every {part} shingle of {days} is on a withheld route or in a withheld area",
                "Withhold less under [split] in the config.",
            )
        weeks = self.lake.weeks(SHINGLES)
        return NotEnoughDataError(
            f"There are no {part} shingles of {', '.join(a.id for a in self.config.agency)} on {days}",
            (f"The lake has shingles from {weeks[0]} to {weeks[-1]}. " if weeks else "")
            + "Run the stages up to features for those days, or name other days under [split] in the config.",
        )


def open_newest_split(run: Run) -> SplitShingles:
    """Open the shingles of the run's newest split, with the tables pinned as they are now."""
    return SplitShingles(run.lake.pinned(SHINGLE_INPUTS), run.config, splits_of(run)[-1])


def draw_by_id(ids: pa.Array | pa.ChunkedArray, seed: int) -> np.ndarray:
    """Draw a uniform 64-bit number for each id: the same one whatever file or batch it is read from."""
    return hash_array(ids.to_numpy(zero_copy_only=False), hash_key=f"{seed:016d}", categorize=False)
