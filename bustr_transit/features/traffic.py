"""Supplied road speeds, read at the time a car would reach each segment (BusTr, section 4.3.2)."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit

from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from bustr_transit.features.quanta import Quanta

_WEEK_S = 7 * 86_400
# Feeds report a standstill as zero, but a queue does move.
_SLOWEST_MPS = 0.5


class _Series(NamedTuple):
    """Speeds by link, then by time."""

    bounds: np.ndarray
    time_s: np.ndarray
    speed_mps: np.ndarray


class Traffic:
    """`links` pairs a segment_id with a link_id; the others are rows of `road_speeds` and `road_profiles`."""

    def __init__(
        self,
        segment_ids: pa.ChunkedArray,
        links: pa.Table,
        readings: pa.Table,
        profiles: pa.Table,
        max_age_s: float,
    ) -> None:
        link_ids = pc.unique(links["link_id"])
        self._link = np.r_[index_in(links["link_id"], link_ids), -1][
            index_in(segment_ids, links["segment_id"])
        ]
        self._readings = _series(readings, to_epoch_s(readings["event_time"]), link_ids)
        self._profiles = _series(profiles, profiles["time_of_week_s"].to_numpy().astype(float), link_ids)
        self._max_age_s = max_age_s

    def speeds(
        self, quanta: Quanta, start_s: np.ndarray, time_of_week_s: np.ndarray, fallback_mps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each quantum's speed, and whether it was supplied: a fresh reading, else the link's profile."""
        return _drive(
            self._readings,
            self._profiles,
            quanta.bounds,
            self._link[quanta.segment],
            quanta.length_m,
            fallback_mps,
            start_s,
            time_of_week_s.astype(float),
            self._max_age_s,
        )


def _series(rows: pa.Table, time_s: np.ndarray, link_ids: pa.Array) -> _Series:
    link = index_in(rows["link_id"], link_ids)
    order = np.lexsort((time_s, link))
    speed_mps = np.maximum(rows["speed_mps"].to_numpy()[order], _SLOWEST_MPS)
    return _Series(group_bounds(link[order], len(link_ids)), time_s[order], speed_mps)


@njit(cache=True)
def _drive(
    readings: _Series,
    profiles: _Series,
    bounds: np.ndarray,
    links: np.ndarray,
    length_m: np.ndarray,
    fallback_mps: np.ndarray,
    start_s: np.ndarray,
    time_of_week_s: np.ndarray,
    max_age_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    speed_mps, supplied = fallback_mps.copy(), np.zeros(len(links), np.bool_)
    for row in range(len(start_s)):
        driven_s = 0.0
        for q in range(bounds[row], bounds[row + 1]):
            if links[q] >= 0:
                now_s = start_s[row] + driven_s
                low, high = readings.bounds[links[q]], readings.bounds[links[q] + 1]
                last = low + np.searchsorted(readings.time_s[low:high], now_s, "right") - 1
                first, end = profiles.bounds[links[q]], profiles.bounds[links[q] + 1]
                if last >= low and now_s - readings.time_s[last] <= max_age_s:
                    speed_mps[q], supplied[q] = readings.speed_mps[last], True
                elif end > first:
                    in_week_s = (time_of_week_s[row] + driven_s) % _WEEK_S
                    slot = np.searchsorted(profiles.time_s[first:end], in_week_s, "right") - 1
                    speed_mps[q], supplied[q] = profiles.speed_mps[first + slot % (end - first)], True
            driven_s += length_m[q] / speed_mps[q]
    return speed_mps, supplied
