"""Whether a stored model learned segment ids that the network has since retired."""

from typing import Protocol, runtime_checkable

import numpy as np
import pyarrow as pa


@runtime_checkable
class KeyedByPlace(Protocol):
    """A travel-time model that may have learned something of each segment and stop, by its id."""

    def knows_places(self, places: np.ndarray) -> np.ndarray:
        """Tell which values of `quantum_place` it has learned."""


def count_retired_segments(model: object, retired: pa.Array) -> int:
    """Count the retired segments that a model has learned. One that knows only cells has learned none."""
    if not isinstance(model, KeyedByPlace):
        return 0
    return int(model.knows_places(np.array([int(key, 16) for key in retired.to_pylist()], np.int64)).sum())
