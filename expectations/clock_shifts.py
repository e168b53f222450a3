"""Tell whether a day's clock is off by whole hours, as when a feed misses a change to summer time.

Each function returns by how many hours the buses seem late, or 0.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bustr_transit.clock import HOUR_S

_SHIFTS_H = (1, -1, 2, -2)
# A bus that leaves its terminal within these bounds of a trip is taken to be on that trip.
_EARLY_S, _LATE_S = 5 * 60, 12 * 60
# Snow makes buses late by differing amounts. Only a clock puts this share within 15 minutes of a whole hour.
_AGREEING_SHARE, _AGREEING_S = 0.7, 15 * 60
# With fewer in a day, buses that keep no times fall into another day's shape by chance.
_MANY_BUSES = 60
_SLOT_S = 1800
_SLOTS = 64  # a service day may run well into the next


def find_shift_by_delays(delays_s: np.ndarray) -> int:
    """Find the shift from the delays of trips that the agency named."""
    hours = round(float(np.median(delays_s)) / HOUR_S)
    agreeing = np.abs(delays_s - hours * HOUR_S) <= _AGREEING_S
    return hours if agreeing.sum() >= max(2, _AGREEING_SHARE * len(delays_s)) else 0


def find_shift_by_timetable(seen: pd.DataFrame, due: pd.DataFrame) -> int:
    """Find the shift under which more buses have a trip. Both frames have `pattern_id` and `start_s`.

    Where the timetable repeats hourly, only the ends of the day tell: a pattern's first trip has no bus, and
    its last bus has no trip.
    """
    due = due[due.pattern_id.isin(seen.pattern_id)]
    seen = seen[seen.pattern_id.isin(due.pattern_id)]
    if len(seen) < 2:
        return 0
    # Patterns are laid far apart on one axis, so that one search serves them all.
    patterns = pd.Index(due.pattern_id.unique())
    seen_s, due_s = (
        np.sort(patterns.get_indexer(f.pattern_id) * 1e6 + f.start_s.to_numpy()) for f in (seen, due)
    )

    def pair(hours: int) -> tuple[np.ndarray, np.ndarray]:
        left_s = seen_s - hours * HOUR_S
        return _mark_any(due_s, left_s - _LATE_S, left_s + _EARLY_S), _mark_any(
            left_s, due_s - _EARLY_S, due_s + _LATE_S
        )

    had_trip, had_bus = pair(0)
    hours = max(_SHIFTS_H, key=lambda hours: sum(marks.sum() for marks in pair(hours)))
    has_trip, has_bus = pair(hours)
    won, lost = np.sum(has_trip & ~had_trip), np.sum(had_trip & ~has_trip)
    # Three standard deviations from even, if buses fitted either clock by chance.
    is_clear = won >= 2 * lost and won - lost >= 3 * np.sqrt(max(won + lost, 1)) and has_trip.mean() > 0.5
    # A small agency has too few trips for that, so there the shift must explain nearly all and spoil nothing.
    is_whole = (
        won > lost == 0 and has_bus.sum() > had_bus.sum() and min(has_trip.mean(), has_bus.mean()) >= 0.8
    )
    return hours if is_clear or is_whole else 0


def find_shift_by_habit(seen_s: np.ndarray, other_days_s: Sequence[np.ndarray]) -> int:
    """Find the shift that gives a day the shape of other days, where the timetable has no times."""
    if not other_days_s:
        return 0
    usual = np.median([_count_by_slot(starts_s) for starts_s in other_days_s], axis=0)
    usual = usual * len(seen_s) / max(usual.sum(), 1)

    def measure_misfit(hours: int) -> float:
        # The square root of a count varies by a half, whatever its size.
        return float(np.sum((np.sqrt(_count_by_slot(seen_s - hours * HOUR_S)) - np.sqrt(usual)) ** 2))

    hours = min(_SHIFTS_H, key=measure_misfit)
    before, after = measure_misfit(0), measure_misfit(hours)
    # A holiday or an outage fits badly under every shift. Chance alone leaves about a quarter in each slot.
    is_clear = len(seen_s) >= _MANY_BUSES and before > 2 * max(after, np.sum(usual > 0) / 4)
    # Few buses must fit the other days almost exactly, and at least two must have moved.
    return hours if is_clear or before >= 5 * after + 2 else 0


def _mark_any(times_s: np.ndarray, from_s: np.ndarray, to_s: np.ndarray) -> np.ndarray:
    return np.searchsorted(times_s, to_s, "right") > np.searchsorted(times_s, from_s)


def _count_by_slot(starts_s: np.ndarray) -> np.ndarray:
    return np.bincount((starts_s // _SLOT_S).astype(int).clip(0, _SLOTS - 1), minlength=_SLOTS)
