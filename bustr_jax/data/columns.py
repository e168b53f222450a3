"""Read a table of `FEATURES` or `SHINGLES` as NumPy arrays, and take parts of it.

A row's quanta are lists. Flattened, the quanta of all rows lie end to end, and `counts` says how many each
row has. The examples here have two rows, with counts [3, 2].
"""

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import flatten_lists, list_lengths

# Rows encoded at once: their temporary arrays stay small, however long the table is.
_CHUNK_ROWS = 8192


def read_column(features: pa.Table, name: str) -> np.ndarray:
    """Read a column, with NaN for null. A list column is flattened."""
    column = features[name]
    return flatten_lists(column) if pa.types.is_list(column.type) else column.to_numpy()


def read_half_hours(features: pa.Table) -> np.ndarray:
    """Read the half hour of the local day in which each row starts, from 0 to 47."""
    return read_column(features, "time_of_day_s") // 1800


def count_quanta(features: pa.Table) -> np.ndarray:
    """Count each row's quanta."""
    return list_lengths(features["quantum_is_stop"])


def find_first_quanta(counts: np.ndarray) -> np.ndarray:
    """Find where each row's quanta begin: counts [3, 2] give [0, 3]."""
    return np.cumsum(counts) - counts


def sum_quanta(counts: np.ndarray, per_quantum: np.ndarray) -> np.ndarray:
    """Sum a value over each row's quanta: [1, 1, 1, 5, 5] gives [3, 10]. No row may be empty."""
    return np.add.reduceat(per_quantum, find_first_quanta(counts), dtype=np.float64)


def mark_cell_entries(features: pa.Table) -> np.ndarray:
    """Mark each quantum that begins a row or enters another level-15 cell.

    The cells [a, a, b, b, b] give [1, 0, 1, 1, 0]: the fourth quantum begins the second row.
    """
    cells = read_column(features, "quantum_cell_15")
    enters = np.ones(len(cells), bool)
    enters[1:] = cells[1:] != cells[:-1]
    enters[find_first_quanta(count_quanta(features))] = True
    return enters


def split_into_chunks(features: pa.Table) -> list[pa.Table]:
    """Split a table into slices small enough to encode at once. An empty table has none."""
    if features.num_rows <= _CHUNK_ROWS:
        return [features] if features.num_rows else []
    return [features.slice(first, _CHUNK_ROWS) for first in range(0, features.num_rows, _CHUNK_ROWS)]


def sample_rows(shingles: pa.Table, most_rows: int) -> pa.Table:
    """Draw up to `most_rows` rows. The draw ignores the run's seed, so that fits can be compared."""
    if shingles.num_rows <= most_rows:
        return shingles
    return shingles.filter(np.random.default_rng(0).permutation(shingles.num_rows) < most_rows)
