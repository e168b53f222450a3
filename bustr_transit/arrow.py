"""Arrow columns as the plain arrays that the compiled loops take."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def to_epoch_s(instants: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Epoch seconds; NaN for null."""
    return instants.cast(pa.int64()).to_numpy(zero_copy_only=False) / 1e6


def to_timestamps(epoch_s: np.ndarray) -> pa.Array:
    return pa.array(np.rint(epoch_s * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))


def index_in(values: pa.Array | pa.ChunkedArray, among: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Where each value stands in `among`; -1 if it is absent."""
    return pc.index_in(values, among).fill_null(-1).to_numpy().astype(np.int64)


def group_bounds(sorted_groups: np.ndarray, count: int) -> np.ndarray:
    """Group g's rows are bounds[g]:bounds[g + 1]. Rows of group -1 come first and belong to none."""
    return np.searchsorted(sorted_groups, np.arange(count + 1))
