"""Examples of uneven length in host memory, packed into batches of one shape."""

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
    """The rows' items lie end to end, so no work goes into padding each row to the longest."""

    rows: Arrays
    items: Arrays
    owner: Any  # each item's row; one past the last row for the filler at the end


@dataclass(frozen=True)
class Examples:
    """Arrays with an entry per row and, if rows are sequences, arrays with an entry per item."""

    rows: Arrays
    items: Arrays = field(default_factory=dict)
    counts: np.ndarray | None = None  # items per row

    def __len__(self) -> int:
        return len(next(iter(self.rows.values())))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Empties the parts as it goes, so that the examples are never in memory twice."""
        counts = np.concatenate([part.lengths for part in parts])
        rows = {name: np.concatenate([p.rows.pop(name) for p in parts]) for name in list(parts[0].rows)}
        items = {name: np.concatenate([p.items.pop(name) for p in parts]) for name in list(parts[0].items)}
        return cls(rows, items, counts)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.zeros(len(self), np.int64) if self.counts is None else self.counts

    @cached_property
    def ends(self) -> np.ndarray:
        return np.cumsum(self.lengths)

    def pack(self, chosen: np.ndarray, room: int) -> Batch:
        """A stack of batches, one for each line of `chosen`, with `room` for items in each."""
        stack, size = chosen.shape
        # The filler is one more row, which takes up what room is left.
        lengths = self.lengths[chosen]
        spans = np.concatenate([lengths, room - lengths.sum(axis=1, keepdims=True)], axis=1).ravel()
        ends = np.concatenate([self.ends[chosen], np.zeros((stack, 1), np.int64)], axis=1).ravel()
        index = (np.repeat(ends - np.cumsum(spans), spans) + np.arange(stack * room)).reshape(stack, room)
        return Batch(
            {name: values.take(chosen, axis=0) for name, values in self.rows.items()},
            {name: values.take(index, axis=0, mode="clip") for name, values in self.items.items()},
            np.repeat(np.tile(np.arange(size + 1, dtype=np.int32), stack), spans).reshape(stack, room),
        )

    def in_order(self, most_rows: int | None = None) -> Iterator[tuple[Batch, int, int]]:
        """Every row once, in batches of a few shapes, each with its counts of real rows and items."""
        total = int(self.ends[-1]) if len(self) else 0
        size, room = next((b for b in _BUCKETS if len(self) <= b[0] and total <= b[1]), _BUCKETS[-1])
        size = min(size, most_rows or size)
        room = max(room, 1 << int(self.lengths.max(initial=1) - 1).bit_length())
        first = start = 0
        while first < len(self):
            last = min(first + size, int(self.ends.searchsorted(start + room, "right")))
            end = int(self.ends[last - 1])
            owner = np.full(room, size, np.int32)
            owner[: end - start] = np.repeat(np.arange(last - first), self.lengths[first:last])
            rows = {name: _padded(values[first:last], size) for name, values in self.rows.items()}
            items = {name: _padded(values[start:end], room) for name, values in self.items.items()}
            yield Batch(rows, items, owner), last - first, end - start
            first, start = last, end


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


class Shuffled:
    """Endless epochs of batches. A step's batch depends only on the seed, so training can resume anywhere.

    Each place in a batch draws from its own band of lengths. Every batch then holds nearly the same number
    of items, and one size fits them all with almost nothing to spare.
    """

    def __init__(self, examples: Examples, batch_size: int, seed: int) -> None:
        self._examples, self._seed = examples, seed
        shuffled = np.random.default_rng(seed).permutation(len(examples))
        by_length = shuffled[np.argsort(examples.lengths[shuffled], kind="stable")]
        places = -(-len(examples) // batch_size) * batch_size  # a few rows come twice, to fill the last batch
        self._bands = by_length[np.arange(places) * len(examples) // places].reshape(batch_size, -1)
        most_items = int(examples.lengths[self._bands[:, -1]].sum())
        self._room = -(-most_items // _ITEM_MULTIPLE) * _ITEM_MULTIPLE
        self._latest = (-1, self._bands)

    def __call__(self, first_step: int, count: int) -> Batch:
        turns = (divmod(step, self._bands.shape[1]) for step in range(first_step, first_step + count))
        return self._examples.pack(np.stack([self._epoch(epoch)[:, at] for epoch, at in turns]), self._room)

    def _epoch(self, epoch: int) -> np.ndarray:
        if self._latest[0] != epoch:
            self._latest = (epoch, np.random.default_rng([self._seed, epoch]).permuted(self._bands, axis=1))
        return self._latest[1]


class Streamed:
    """`Shuffled`, for examples in shards. Each in turn is read, gone through once, and dropped."""

    def __init__(
        self, read: Callable[[int], Examples], shards: int, rows: int, batch_size: int, seed: int
    ) -> None:
        self._read, self._shards, self._batch_size, self._seed = read, shards, batch_size, seed
        self._turn_steps = -(-rows // (shards * batch_size))
        self._held: dict[int, Shuffled] = {}

    def __call__(self, first_step: int, count: int) -> Batch:
        shard = first_step // max(self._turn_steps, count) % self._shards
        if shard not in self._held:
            self._held.clear()
            self._held[shard] = Shuffled(self._read(shard), self._batch_size, self._seed)
        return self._held[shard](first_step, count)
