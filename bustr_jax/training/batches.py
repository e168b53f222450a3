"""Hold rows of uneven length in host memory, and pack them into batches of one shape.

A row is one example, such as a shingle. Its items are the parts that it has any number of, such as quanta.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

Arrays = dict[str, Any]  # NumPy on the host, JAX in a network

# Room for items is a multiple of this, so that a batch divides among devices and is the same on any number.
_ITEM_MULTIPLE = 64
# The (rows, items) that prediction compiles for: a query, a few trips, and as much as stays in cache.
_BUCKETS = ((4, 128), (64, 1024), (768, 8192))


class Batch(NamedTuple):
    """Some rows, with their items end to end, so that no work goes into padding each row to the longest.

    With room for six items, rows of two and three have the `owner` [0, 0, 1, 1, 1, 2]: the filler at the
    end belongs to one past the last row. In a stack of batches, every array has one more axis in front.
    """

    rows: Arrays
    items: Arrays
    owner: Any  # each item's row


class PaddedBatch(NamedTuple):
    """A batch, with the counts of its rows and items that are not padding."""

    batch: Batch
    real_rows: int
    real_items: int


@dataclass(frozen=True)
class ArrayDataset:
    """Arrays with an entry per row and, if rows are sequences, arrays with an entry per item."""

    rows: Arrays
    items: Arrays = field(default_factory=dict)
    counts: np.ndarray | None = None  # items per row

    def __len__(self) -> int:
        return len(next(iter(self.rows.values())))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join datasets, emptying the parts as it goes, so that the rows are never in memory twice."""
        counts = np.concatenate([part.lengths for part in parts])
        rows = {name: np.concatenate([p.rows.pop(name) for p in parts]) for name in list(parts[0].rows)}
        items = {name: np.concatenate([p.items.pop(name) for p in parts]) for name in list(parts[0].items)}
        return cls(rows, items, counts)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of each row's items."""
        return np.zeros(len(self), np.int64) if self.counts is None else self.counts

    @cached_property
    def ends(self) -> np.ndarray:
        """Where each row's items end."""
        return np.cumsum(self.lengths)

    def pack(self, chosen: np.ndarray, room: int) -> Batch:
        """Pack the rows `chosen`, shaped (batch, row), into a stack of batches with `room` items in each.

        Say rows have [2, 1, 3] items, which end at [2, 3, 6], and one batch of rows [2, 0] has room for 6.
        With the filler its spans are [3, 2, 1], which end at [3, 5, 6] in the batch and at [6, 2, 0] in the
        dataset. So they are shifted by [3, -3, -6], and the batch takes the items [3, 4, 5, 0, 1, -1].
        The filler's index is clipped: it repeats an item, and `owner` keeps it out of every row.
        """
        stack, size = chosen.shape
        lengths = self.lengths[chosen]
        spans = np.concatenate([lengths, room - lengths.sum(axis=1, keepdims=True)], axis=1).ravel()
        ends = np.concatenate([self.ends[chosen], np.zeros((stack, 1), np.int64)], axis=1).ravel()
        shifts = ends - np.cumsum(spans)
        index = (np.repeat(shifts, spans) + np.arange(stack * room)).reshape(stack, room)
        return Batch(
            {name: values.take(chosen, axis=0) for name, values in self.rows.items()},
            {name: values.take(index, axis=0, mode="clip") for name, values in self.items.items()},
            np.repeat(np.tile(np.arange(size + 1, dtype=np.int32), stack), spans).reshape(stack, room),
        )

    def batch_in_order(self, most_rows: int | None = None) -> Iterator[PaddedBatch]:
        """Yield every row once, padded to one of a few shapes, so that prediction seldom compiles."""
        size, room = self._choose_shape(most_rows)
        first_row = first_item = 0
        while first_row < len(self):
            end_row = min(first_row + size, int(self.ends.searchsorted(first_item + room, "right")))
            end_item = int(self.ends[end_row - 1])
            real_rows, real_items = end_row - first_row, end_item - first_item
            owner = np.full(room, size, np.int32)
            owner[:real_items] = np.repeat(np.arange(real_rows), self.lengths[first_row:end_row])
            rows = {name: _pad(values[first_row:end_row], size) for name, values in self.rows.items()}
            items = {name: _pad(values[first_item:end_item], room) for name, values in self.items.items()}
            yield PaddedBatch(Batch(rows, items, owner), real_rows, real_items)
            first_row, first_item = end_row, end_item

    def _choose_shape(self, most_rows: int | None) -> tuple[int, int]:
        """Choose the rows and items of a batch: the smallest bucket that holds everything, or the largest."""
        total = int(self.ends[-1]) if len(self) else 0
        size, room = next((b for b in _BUCKETS if len(self) <= b[0] and total <= b[1]), _BUCKETS[-1])
        room_for_longest = 1 << int(self.lengths.max(initial=1) - 1).bit_length()  # the next power of 2
        return min(size, most_rows or size), max(room, room_for_longest)


@dataclass(frozen=True)
class ShardedDataset:
    """Rows too many to hold, in shards of equal size that are read one at a time."""

    read: Callable[[int], ArrayDataset]
    shards: int
    rows: int  # in all

    def __len__(self) -> int:
        return self.rows


class ShuffledBatches:
    """Endless epochs of batches. A step's batch depends only on the seed, so training can resume anywhere.

    The rows are sorted by length and cut into as many bands as a batch has rows, and a batch takes one row
    from each band. Every batch then holds nearly the same number of items, and little of it is filler.
    """

    def __init__(self, dataset: ArrayDataset, batch_size: int, seed: int) -> None:
        self._dataset, self._seed = dataset, seed
        shuffled = np.random.default_rng(seed).permutation(len(dataset))
        by_length = shuffled[np.argsort(dataset.lengths[shuffled], kind="stable")]
        places = math.ceil(len(dataset) / batch_size) * batch_size  # a few rows come twice, to fill the last
        self._bands = by_length[np.arange(places) * len(dataset) // places].reshape(batch_size, -1)
        most_items = int(dataset.lengths[self._bands[:, -1]].sum())
        self._room = math.ceil(most_items / _ITEM_MULTIPLE) * _ITEM_MULTIPLE
        self._epoch, self._epoch_bands = -1, self._bands

    def __call__(self, first_step: int, count: int) -> Batch:
        """Pack the batches of `count` steps into a stack."""
        chosen = [self._choose_rows(step) for step in range(first_step, first_step + count)]
        return self._dataset.pack(np.stack(chosen), self._room)

    def _choose_rows(self, step: int) -> np.ndarray:
        epoch, step_in_epoch = divmod(step, self._bands.shape[1])
        if epoch != self._epoch:
            random = np.random.default_rng([self._seed, epoch])
            self._epoch, self._epoch_bands = epoch, random.permuted(self._bands, axis=1)
        return self._epoch_bands[:, step_in_epoch]


class StreamedBatches:
    """`ShuffledBatches` for a sharded dataset. Each shard in turn is read, gone through once, and dropped."""

    def __init__(self, dataset: ShardedDataset, batch_size: int, seed: int) -> None:
        self._dataset, self._batch_size, self._seed = dataset, batch_size, seed
        self._steps_per_shard = math.ceil(dataset.rows / (dataset.shards * batch_size))
        self._held: dict[int, ShuffledBatches] = {}

    def __call__(self, first_step: int, count: int) -> Batch:
        """Pack the batches of `count` steps into a stack, all from one shard."""
        shard = first_step // max(self._steps_per_shard, count) % self._dataset.shards
        if shard not in self._held:
            self._held.clear()  # first, so that two shards are never in memory together
            self._held[shard] = ShuffledBatches(self._dataset.read(shard), self._batch_size, self._seed)
        return self._held[shard](first_step, count)


def _pad(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded
