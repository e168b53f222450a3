"""One pattern in one split: all that a model is given, and what each paper's model offers in return."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import ClassVar, Self
from zipfile import BadZipFile
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from flax import nnx

from bustr_jax.tasks.clock import Clock
from bustr_jax.tasks.lines import Line
from bustr_jax.training.checkpoints import load_weights, save_weights
from schemas.config.tasks import Tasks
from schemas.errors import FormatError, NotEnoughDataError
from schemas.lake import Lake
from schemas.split import Split
from schemas.table import Table
from schemas.weeks import DateRange

_ARRAYS = "arrays.npz"
# Fewer examples than one batch teach a network nothing, and say nothing about one.
_LEAST_EXAMPLES = 32


@dataclass(frozen=True)
class Case:
    lake: Lake
    line: Line
    split: Split
    tasks: Tasks
    seed: int
    accelerator: str = "cpu"
    checkpoints: Path | None = None

    @property
    def of_line(self) -> pc.Expression:
        return (pc.field("agency_id") == self.line.agency_id) & (
            pc.field("pattern_id") == self.line.pattern_id
        )

    def read(self, table: Table, days: DateRange, *, days_before: int = 0) -> pa.Table:
        """The pattern's rows, in the order of the table's key."""
        days = DateRange(days.first - timedelta(days=days_before), days.last)
        rows = self.lake.read(table, days.weeks, where=self.of_line & days.covers())
        return rows.sort_by([(name, "ascending") for name in table.key])

    def clock(self, epoch_s: np.ndarray) -> Clock:
        return Clock.at(epoch_s, self.line.timezone)

    def days_around(self, epoch_s: float) -> DateRange:
        """The service dates whose buses may be under way at an instant."""
        today = datetime.fromtimestamp(epoch_s, ZoneInfo(self.line.timezone)).date()
        return DateRange(today - timedelta(days=1), today)

    def sample(self, count: int, most: int) -> np.ndarray:
        """Up to `most` of `count` rows, in order."""
        return np.sort(np.random.default_rng(self.seed).permutation(count)[:most])


def require_enough(count: int, what: str, days: DateRange) -> None:
    """The stages catch this, and skip the pattern."""
    if count < _LEAST_EXAMPLES:
        raise NotEnoughDataError(
            f"{days} has {count} {what}, and {_LEAST_EXAMPLES} are needed",
            "Choose busier routes with tasks.routes, or more days under [split].",
        )


class LineModel(ABC):
    """A paper's model of one pattern. The attributes that are arrays or networks are what is stored."""

    task: ClassVar[str]

    def __init__(self, case: Case) -> None:
        self.case = case

    @classmethod
    def rank(cls, lines: Sequence[Line], tasks: Tasks) -> Iterator[Line]:
        """The order in which patterns get a model, given them busiest first."""
        return iter(lines)

    @abstractmethod
    def fit(self) -> None:
        """Learn from the training days, and choose on the validation days."""

    def save(self, folder: Path) -> None:
        folder.mkdir()
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        np.savez_compressed(folder / _ARRAYS, allow_pickle=False, **arrays)
        for name, network in self._networks().items():
            save_weights(folder / name, network)

    @classmethod
    def load(cls, case: Case, folder: Path) -> Self:
        model = cls(case)
        try:
            with np.load(folder / _ARRAYS, allow_pickle=False) as arrays:
                vars(model).update(arrays)
        except (OSError, ValueError, EOFError, BadZipFile) as error:
            raise FormatError(
                f"{folder / _ARRAYS}: the model cannot be read", "Train it again, with --force."
            ) from error
        for name, network in model._networks().items():
            load_weights(folder / name, network)
            network.eval()
        return model

    def _networks(self) -> dict[str, nnx.Module]:
        return {name: value for name, value in vars(self).items() if isinstance(value, nnx.Module)}
