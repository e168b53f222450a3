"""Columns of `FEATURES` as the arrays and indices that models take."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.training.batches import Examples

CELL_COLUMNS = {"15": "quantum_cell_15", "12.5": "quantum_cell_12_5", "4.5": "quantum_cell_4_5"}
UNKNOWN = 0  # the index of whatever a vocabulary lacks

# Rows encoded at once: their temporary arrays stay small, however long the table is.
_CHUNK_ROWS = 8192


class Vocabulary:
    """Numbers its keys from 1."""

    def __init__(self, keys: Iterable[Any]) -> None:
        self.keys = sorted(keys)
        is_text = bool(self.keys) and isinstance(self.keys[0], str)
        self._index = pd.Index(self.keys, dtype=object if is_text else np.int64)

    def __len__(self) -> int:
        return len(self.keys) + 1

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        found = self._index.get_indexer(pd.Index(keys, dtype=keys.dtype, copy=False))
        return found.astype(np.int32) + 1


def learn_vocabularies(shingles: pa.Table, names: Sequence[str]) -> dict[str, Vocabulary]:
    """Of the named columns, and of the times of the week. A day's kind is 0 if working, 1 if weekend."""
    seen = {name: pc.unique(_flat(shingles[name])).to_pylist() for name in names}
    weekday = values(shingles, "weekday")
    seen["weekday"], seen["day_kind"] = (
        _on_several_dates(shingles, weekday),
        _on_several_dates(shingles, weekday // 5),
    )
    seen["half_hour"] = np.unique(half_hours(shingles)).tolist()
    return {name: Vocabulary(keys) for name, keys in seen.items()}


def _on_several_dates(shingles: pa.Table, keys: np.ndarray) -> list[int]:
    """A Sunday that came only once may show nothing but that date's weather."""
    start_s = values(shingles, "start_time").astype("M8[s]").astype(np.int64)
    midnight_s = start_s - values(shingles, "time_of_day_s")
    # Two dates are a day apart, less a clock change; one date differs by some hours between agencies.
    return [key for key in np.unique(keys).tolist() if np.ptp(midnight_s[keys == key]) > 20 * 3600]


def encode_context(features: pa.Table, vocabularies: dict[str, Vocabulary]) -> dict[str, np.ndarray]:
    """The route and the time of the week."""
    return {
        "route": vocabularies["pattern_id"](values(features, "pattern_id")),
        "half_hour": half_hours(features),
        "weekday": values(features, "weekday"),
    }


def encode_cells(features: pa.Table, vocabularies: dict[str, Vocabulary], quanta: np.ndarray) -> np.ndarray:
    """Those quanta's cells, finest first."""
    return np.stack([vocabularies[n](values(features, n)[quanta]) for n in CELL_COLUMNS.values()], axis=-1)


def values(features: pa.Table, name: str) -> np.ndarray:
    """A column, with NaN for null; for a list column, the rows' quanta end to end."""
    return _flat(features[name]).to_numpy()


def quantum_counts(features: pa.Table) -> np.ndarray:
    return pc.list_value_length(features["quantum_is_stop"]).to_numpy().astype(np.int64)


def half_hours(features: pa.Table) -> np.ndarray:
    return values(features, "time_of_day_s") // 1800


def run_starts(counts: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each quantum opens its row, or has another key than the one before it."""
    starts = np.ones(len(keys), bool)
    starts[1:] = keys[1:] != keys[:-1]
    starts[np.cumsum(counts) - counts] = True
    return starts


def row_totals(counts: np.ndarray, per_quantum: np.ndarray) -> np.ndarray:
    return np.add.reduceat(per_quantum, np.cumsum(counts) - counts, dtype=np.float64)


def chunks(features: pa.Table) -> list[pa.Table]:
    if features.num_rows <= _CHUNK_ROWS:
        return [features] if features.num_rows else []
    return [features.slice(first, _CHUNK_ROWS) for first in range(0, features.num_rows, _CHUNK_ROWS)]


def encode_labelled(shingles: pa.Table, encode: Callable[[pa.Table], Examples]) -> Examples:
    examples = Examples.concatenate([encode(chunk) for chunk in chunks(shingles)])
    examples.rows["duration_s"] = values(shingles, "duration_s").astype(np.float32)
    return examples


def sample(shingles: pa.Table, most_rows: int) -> pa.Table:
    """The same rows whatever the seed, so that runs can be compared."""
    if shingles.num_rows <= most_rows:
        return shingles
    return shingles.filter(np.random.default_rng(0).permutation(shingles.num_rows) < most_rows)


def mape(predicted_s: np.ndarray, duration_s: np.ndarray) -> float:
    return float(100 * np.mean(np.abs(predicted_s - duration_s) / duration_s, dtype=np.float64))


def _flat(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.list_flatten(column) if pa.types.is_list(column.type) else column
