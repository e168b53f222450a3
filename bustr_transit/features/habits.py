"""How fast buses were at the same time of day on earlier days of the same kind.

Traffic repeats by the hour. A timetable repeats by the minute: the 8:12 has the same driver, the same slack
and the same school crowd as it had yesterday.
"""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit
from scipy.ndimage import convolve1d

from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from bustr_transit.features.quanta import Quanta, QuantumIndex
from bustr_transit.features.stretches import Stretches
from schemas.config.features import SpeedRules
from schemas.weeks import service_day_origin_s

_BIN_S, _BINS = 1800, 60  # a service day runs past midnight
_HOUR_KERNEL = np.array([1, 2, 3, 2, 1], np.float32) / 3  # over bins
_SLOT_S = 600.0  # a bus that passed this much earlier or later in its day counts for nothing
# One traversal is mostly signal luck, so the coarser speed counts as this many.
_PRIOR_WEIGHT = 3.0
# A breakdown is no habit.
_MOST_OVER_MEAN = 4.0
# A half hour counts as normal until about 30 traversals, each adding its seconds per metre, say otherwise.
_PRIOR_PACES = 5.0
_PASS_FIELDS = {"segment": "i4", "clock_s": "f8", "pace": "f8", "pattern": "i4", "day": "i2"}


class _Passes(NamedTuple):
    """Traversals by segment, then by their time in the service day."""

    bounds: np.ndarray
    clock_s: np.ndarray
    pace: np.ndarray
    pattern: np.ndarray


def alike_days(day: date, rules: SpeedRules) -> list[date]:
    """The latest working days before a working day, or weekend days before a weekend day."""
    earlier = (day - timedelta(days=back) for back in range(1, rules.history_days + 1))
    return [other for other in earlier if (other.weekday() < 5) == (day.weekday() < 5)][: rules.habit_days]


class Habits:
    """Takes what it needs from `traversals`, in one part or more. They may hold other days too."""

    def __init__(
        self, layout: QuantumIndex, traversals: Iterable[pa.Table], day: date, rules: SpeedRules
    ) -> None:
        segments, days = len(layout.network.segments), alike_days(day, rules)
        self._origin_s = service_day_origin_s(day, layout.network.feed.timezone)
        passes = np.concatenate([_passes_of(layout, part, day, days) for part in traversals])
        # One key sorts in a fraction of the time that two take.
        passes = passes[np.argsort(passes["segment"] * 2.0**20 + passes["clock_s"] + 1e-4 * passes["pace"])]
        segment, clock_s, pace, pattern, which = (passes[name].copy() for name in _PASS_FIELDS)
        del passes  # a large fleet has tens of millions

        bins = np.clip(clock_s // _BIN_S, 0, _BINS - 1).astype(np.int32)
        pace = _without_accidents(pace, segment, which * _BINS + bins, len(days))
        self._passes = _Passes(group_bounds(segment, segments), clock_s, pace, pattern)
        by_bin = np.empty((segments, _BINS, 2), np.float32)
        for column, weights in enumerate((None, pace)):
            sums = np.bincount(segment * _BINS + bins, weights, segments * _BINS)
            by_bin[..., column] = sums.reshape(segments, _BINS)
        self._by_hour = convolve1d(by_bin, _HOUR_KERNEL, axis=1, mode="constant")

    def speeds(
        self, stretches: Stretches, quanta: Quanta, usual_mps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Speeds per quantum, and the traversals behind them per stretch. Two rows each: hour, then slot."""
        road = (quanta.bounds, quanta.segment, quanta.length_m, quanta.offset_m, usual_mps)
        return _look_up(
            self._passes, self._by_hour, stretches.pattern, stretches.start_s - self._origin_s, *road
        )


def _passes_of(layout: QuantumIndex, traversals: pa.Table, day: date, days: list[date]) -> np.ndarray:
    """The traversals of the network's segments on `days` that were known when `day` began."""
    timezone = layout.network.feed.timezone
    which = index_in(traversals["service_date"], pa.array(days, pa.date32()))
    segment = index_in(traversals["segment_id"], layout.network.segments["segment_id"])
    is_known = to_epoch_s(traversals["known_time"]) <= service_day_origin_s(day, timezone)
    is_used = (which >= 0) & (segment >= 0) & is_known & pc.greater(traversals["length_m"], 0).to_numpy()
    rows, which = traversals.filter(is_used), which[is_used]
    origins_s = np.array([service_day_origin_s(other, timezone) for other in days])
    # Saturday's traffic is like Sunday's, but its timetable is not.
    runs_otherwise = np.array([d.weekday() >= 5 and d.weekday() != day.weekday() for d in days], bool)

    passes = np.empty(len(rows), list(_PASS_FIELDS.items()))
    passes["segment"], passes["day"] = segment[is_used], which
    passes["clock_s"] = to_epoch_s(rows["enter_time"]) - origins_s[which]
    passes["pace"] = rows["duration_s"].to_numpy().astype(float) / rows["length_m"].to_numpy()
    passes["pattern"] = np.where(runs_otherwise[which], -1, index_in(rows["pattern_id"], layout.pattern_ids))
    return passes


def _without_accidents(pace: np.ndarray, segment: np.ndarray, day_bin: np.ndarray, days: int) -> np.ndarray:
    """Cap each traversal, and scale each day's half hour to the median day's, so that a storm is no habit."""
    if not len(pace):
        return pace
    mean = (np.bincount(segment, pace) / np.bincount(segment).clip(1))[segment]
    pace = np.minimum(pace, _MOST_OVER_MEAN * mean)
    took, usual = (np.bincount(day_bin, p, days * _BINS).reshape(days, _BINS) for p in (pace, mean))
    slowdown = np.ma.masked_array((took + _PRIOR_PACES) / (usual + _PRIOR_PACES), usual == 0)
    return pace * (np.ma.median(slowdown, axis=0) / slowdown).filled(1).ravel()[day_bin]


@njit(cache=True)
def _look_up(
    passes: _Passes,
    by_hour: np.ndarray,
    patterns: np.ndarray,
    starts_s: np.ndarray,
    bounds: np.ndarray,
    segments: np.ndarray,
    length_m: np.ndarray,
    offset_m: np.ndarray,
    usual_mps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    speeds_mps = np.empty((2, len(segments)), np.float32)
    weights = np.zeros((2, len(starts_s)), np.float32)
    for row in range(len(starts_s)):
        first, last = bounds[row], bounds[row + 1]
        now_s = starts_s[row] - offset_m[first] / usual_mps[first]  # when it enters each segment
        hour_pace = slot_pace = hour_weight = slot_weight = 0.0
        for q in range(first, last):
            segment = segments[q]
            if starts_s[row] < 0:  # before the day's origin, not all of the earlier days was known
                hour_pace = slot_pace = 1 / usual_mps[q]
            elif q == first or segment != segments[q - 1]:
                at = min(max(int(now_s // _BIN_S), 0), _BINS - 1)
                hour_weight = by_hour[segment, at, 0]
                hour_pace = (by_hour[segment, at, 1] + _PRIOR_WEIGHT / usual_mps[q]) / (
                    hour_weight + _PRIOR_WEIGHT
                )
                slot_weight, paces = _in_slot(passes, segment, patterns[row], now_s)
                slot_pace = (paces + _PRIOR_WEIGHT * hour_pace) / (slot_weight + _PRIOR_WEIGHT)
            speeds_mps[0, q], speeds_mps[1, q] = 1 / hour_pace, 1 / slot_pace
            weights[0, row] += hour_weight / (last - first)
            weights[1, row] += slot_weight / (last - first)
            now_s += (length_m[q] + (offset_m[q] if q == first else 0)) * hour_pace
    return speeds_mps, weights


@njit(cache=True, inline="always")
def _in_slot(passes: _Passes, segment: int, pattern: int, now_s: float) -> tuple[float, float]:
    low, high = passes.bounds[segment], passes.bounds[segment + 1]
    weight = paces = 0.0
    for i in range(low + np.searchsorted(passes.clock_s[low:high], now_s - _SLOT_S), high):
        if passes.clock_s[i] >= now_s + _SLOT_S:
            break
        if passes.pattern[i] == pattern:
            nearness = 1 - abs(passes.clock_s[i] - now_s) / _SLOT_S
            weight, paces = weight + nearness, paces + nearness * passes.pace[i]
    return weight, paces
