"""How much longer than usual buses have lately been taking in an area."""

import numpy as np
from numba import njit

# An area counts as normal until its buses have shown otherwise for about this long.
_PRIOR_S = 300.0
# One bus that broke down or changed drivers says little about the area.
_MOST_OVER_USUAL = 6.0


class Slowdown:
    """Takes one value per traversal; those with no usual time are left out."""

    def __init__(
        self,
        area: np.ndarray,
        vehicle: np.ndarray,
        known_s: np.ndarray,
        duration_s: np.ndarray,
        usual_s: np.ndarray,
        half_life_s: float,
    ) -> None:
        used = np.flatnonzero(~np.isnan(usual_s))
        used = used[np.argsort(known_s[used], kind="stable")]
        times_s = np.c_[np.minimum(duration_s, _MOST_OVER_USUAL * usual_s), usual_s][used]
        known_s = known_s[used]
        self._everyone = _FadingSums(area[used], known_s, times_s, half_life_s)
        self._each_bus = _FadingSums(_pair(area, vehicle)[used], known_s, times_s, half_life_s)

    def at(self, area: np.ndarray, vehicle: np.ndarray, now_s: np.ndarray) -> np.ndarray:
        """As shown by every bus but `vehicle`."""
        others_s = self._everyone.at(area, now_s) - self._each_bus.at(_pair(area, vehicle), now_s)
        return (others_s[:, 0] + _PRIOR_S) / (others_s[:, 1] + _PRIOR_S)


def _pair(area: np.ndarray, vehicle: np.ndarray) -> np.ndarray:
    return (area << 32) + vehicle + 1


class _FadingSums:
    """Sums per group that halve every half-life. The rows come in time order."""

    def __init__(
        self, group: np.ndarray, known_s: np.ndarray, values: np.ndarray, half_life_s: float
    ) -> None:
        order = np.argsort(group, kind="stable")
        group, self._known_s, self._half_life_s = group[order], known_s[order], half_life_s
        self._sums = _accumulate(group, self._known_s, values[order], half_life_s)
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        self._groups, self._bounds = group[firsts], np.r_[firsts, len(group)]

    def at(self, group: np.ndarray, now_s: np.ndarray) -> np.ndarray:
        low, high = (self._bounds[self._groups.searchsorted(group, side)] for side in ("left", "right"))
        return _read(self._known_s, self._sums, low, high, now_s, self._half_life_s)


@njit(cache=True)
def _accumulate(group: np.ndarray, known_s: np.ndarray, sums: np.ndarray, half_life_s: float) -> np.ndarray:
    """In place."""
    for i in range(1, len(group)):
        if group[i] == group[i - 1]:
            fade = np.exp2((known_s[i - 1] - known_s[i]) / half_life_s)
            for column in range(sums.shape[1]):
                sums[i, column] += fade * sums[i - 1, column]
    return sums


@njit(cache=True)
def _read(
    known_s: np.ndarray,
    sums: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    now_s: np.ndarray,
    half_life_s: float,
) -> np.ndarray:
    found = np.zeros((len(now_s), sums.shape[1]))
    for row in range(len(now_s)):
        last = low[row] + np.searchsorted(known_s[low[row] : high[row]], now_s[row], "right") - 1
        if last >= low[row]:
            fade = np.exp2((known_s[last] - now_s[row]) / half_life_s)
            for column in range(sums.shape[1]):
                found[row, column] = fade * sums[last, column]
    return found
