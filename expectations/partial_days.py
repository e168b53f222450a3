"""Find the hours of a day in which a feed was down: many trips were due, and next to none were seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A bus this near in time to a trip that was due shows that the feed was up, however late buses ran.
_NEAR_S = 45 * 60
# A silence counts if it takes this share of the day's trips. A holiday's late start takes less.
_MIN_SHARE = 0.15
# It must also be this unlikely to come of trips that go unseen one by one, as they do in the rest of the day.
_MAX_CHANCE = 0.002
# The most that a trip is counted on to be seen. So three scheduled trips tell, or thirteen of another day's.
_SURE_OF_TIMETABLE, _SURE_OF_OTHER_DAY = 0.9, 0.4


@dataclass(frozen=True)
class Silence:
    """A stretch of a day with next to no buses, from the first trip that was due in it to the last."""

    from_s: float
    to_s: float
    due: int
    seen: int


def find_silence_by_timetable(seen_s: np.ndarray, due_s: np.ndarray, quiet_share: float) -> Silence | None:
    """Find the day's longest silence, given when its buses set off and when its trips were due."""
    return _find_silence(np.sort(seen_s), np.sort(due_s), quiet_share, _SURE_OF_TIMETABLE)


def find_silence_by_habit(
    seen_s: np.ndarray, other_days_s: Sequence[np.ndarray], quiet_share: float
) -> Silence | None:
    """Find a silence that shows against two in three other days, where the timetable has no times."""
    found = [
        _find_silence(np.sort(seen_s), np.sort(s), quiet_share, _SURE_OF_OTHER_DAY) for s in other_days_s
    ]
    silences = sorted(filter(None, found), key=lambda silence: silence.due)
    return silences[len(silences) // 2] if silences and 3 * len(silences) >= 2 * len(found) else None


def _find_silence(
    seen_s: np.ndarray, due_s: np.ndarray, quiet_share: float, sureness: float
) -> Silence | None:
    if not (len(seen_s) and len(due_s)):
        return None
    expected = _count_near(due_s, due_s) * min(1, len(seen_s) / len(due_s))
    is_silent = _count_near(seen_s, due_s) <= quiet_share * expected
    edges = np.flatnonzero(np.diff(np.r_[False, is_silent, False])).reshape(-1, 2)
    first, end = max(edges.tolist(), key=lambda edge: edge[1] - edge[0], default=(0, 0))
    due = end - first
    if due < _MIN_SHARE * len(due_s):
        return None
    from_s, to_s = due_s[first], due_s[end - 1]
    seen = int(np.sum((from_s <= seen_s) & (seen_s <= to_s)))
    seen_elsewhere = min(sureness, (len(seen_s) - seen) / max(len(due_s) - due, 1))
    is_by_chance = seen > quiet_share * due or math.pow(1 - seen_elsewhere, due) > _MAX_CHANCE
    return None if is_by_chance else Silence(from_s, to_s, due, seen)


def _count_near(times_s: np.ndarray, around_s: np.ndarray) -> np.ndarray:
    return np.searchsorted(times_s, around_s + _NEAR_S, "right") - np.searchsorted(
        times_s, around_s - _NEAR_S
    )
