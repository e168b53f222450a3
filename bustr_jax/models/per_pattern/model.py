"""What every per-pattern model offers: fitting, saving and loading."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Self
from zipfile import BadZipFile

import numpy as np
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.training.checkpoints import load_weights, save_weights
from schemas.config.tasks import Tasks
from schemas.errors import FormatError

_ARRAYS = "arrays.npz"


class PatternModel(ABC):
    """A paper's model of one pattern. The attributes that are arrays or networks are what is stored."""

    task: ClassVar[str]

    def __init__(self, case: PatternData) -> None:
        self.case = case

    @classmethod
    def rank(cls, lines: Sequence[PatternInfo], tasks: Tasks) -> Iterator[PatternInfo]:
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
    def load(cls, case: PatternData, folder: Path) -> Self:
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
