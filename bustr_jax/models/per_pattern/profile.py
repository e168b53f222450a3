"""The historical average: what is usual at each place, by weekday and quarter hour."""

import numpy as np
from scipy.ndimage import convolve1d

from bustr_transit.clock import DAY_S, Clock

_SLOT_S = 900
_SLOTS = DAY_S // _SLOT_S
# A quarter hour sees one bus or two, so it borrows from those around it.
_NEIGHBOURS = np.array([1, 2, 3, 4, 3, 2, 1]) / 4
# A mean is drawn toward the broader one as if that were this many observations.
_BROADER_WEIGHT = 10.0
# Which weekdays are pooled, broadest first: all; working days and weekends; none.
_POOLS = (np.zeros(7), np.arange(7) >= 5, np.arange(7))


def fit_profile(place: np.ndarray, when: Clock, values: np.ndarray, places: int) -> np.ndarray:
    """Average the values by place, weekday and quarter hour, into an array of that shape.

    A mean with few observations is drawn toward that of similar days, and then of the whole week.
    """
    shape = (places, 7, _SLOTS)
    cell = np.ravel_multi_index((place, when.weekday, _find_slot(when)), shape)
    counts, sums = (np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (np.ones(len(cell)), values))
    seen, total = counts.sum((1, 2), keepdims=True), sums.sum((1, 2), keepdims=True)
    usual = np.where(seen > 0, total / np.maximum(seen, 1), values.mean())
    counts, sums = (convolve1d(cells, _NEIGHBOURS, mode="wrap") for cells in (counts, sums))
    for pool in _POOLS:
        alike = np.equal.outer(pool, pool).astype(float)
        usual = (alike @ sums + _BROADER_WEIGHT * usual) / (alike @ counts + _BROADER_WEIGHT)
    return usual


def look_up_profile(profile: np.ndarray, when: Clock, place: np.ndarray | int | None = None) -> np.ndarray:
    """Look up the usual value at each time. Without `place`, give every place's, along a new last axis."""
    if place is None:
        return profile.transpose(1, 2, 0)[when.weekday, _find_slot(when)]
    return profile[place, when.weekday, _find_slot(when)]


def _find_slot(when: Clock) -> np.ndarray:
    return (when.time_s // _SLOT_S).astype(np.int64)
