"""What a stage works on: one split, and the tables as they stood when the work began."""

from collections.abc import Sequence
from dataclasses import dataclass

from bustr_jax.registry import Registry
from schemas.lake import Lake
from schemas.run import Run
from schemas.split import Split, splits_of
from schemas.table import Table


@dataclass(frozen=True)
class PinnedSplit:
    """One split of a run, with a lake whose input tables cannot change under a long stage."""

    run: Run
    split: Split
    lake: Lake  # for reading; results are written to `run.lake`

    @property
    def registry(self) -> Registry:
        """The home's stored models."""
        return Registry(self.run.home)


def pin_splits(run: Run, tables: Sequence[Table]) -> list[PinnedSplit]:
    """Pin the tables at their present versions, and list the run's splits, oldest first."""
    lake = run.lake.pinned(tables)
    return [PinnedSplit(run, split, lake) for split in splits_of(run)]
