"""Complete, rising stop times from those that a feed gives. Arrays have a row per stop, sorted by trip."""

import numpy as np

_DAY_S = 86_400
# Beyond a trip's only timed stop there is no pace to carry on, so take a city bus's: about 20 km/h.
_DEFAULT_SPEED_MPS = 5.5
# Stated distances are believed while, in whatever unit, they divide a trip among its hops much as the
# straight lines between its stops do. Winding roads move a tenth of it; a wrong column moves far more.
_MOST_MOVED = 0.2


def hop_lengths_m(trip: np.ndarray, positions: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Distance from the stop before: `shape_dist_traveled` to scale if it is credible, else straight."""
    is_first = np.diff(trip, prepend=-1) != 0
    straight_m = np.where(
        is_first, 0, np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)
    )
    hops = np.where(is_first, 0, np.diff(stated, prepend=0))
    hops[hops < 0] = np.nan
    total_m = np.bincount(trip, straight_m)
    with np.errstate(all="ignore"):
        scaled_m = hops * (total_m / np.bincount(trip, hops))[trip]
    credible = np.bincount(trip, np.abs(scaled_m - straight_m)) / 2 <= _MOST_MOVED * total_m
    return np.where(credible[trip], scaled_m, straight_m)


def complete_times(
    trip: np.ndarray, hops_m: np.ndarray, arrivals_s: np.ndarray, departures_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals and departures with no blank (NaN) and no step back. Each trip needs one timed stop."""
    times_s = np.column_stack([arrivals_s, departures_s])
    times_s = np.where(np.isnan(times_s), times_s[:, ::-1], times_s)
    timed = np.flatnonzero(~np.isnan(times_s[:, 0]))
    times_s[timed] = _rising(np.repeat(trip[timed], 2), times_s[timed].ravel()).reshape(-1, 2)

    blank = np.flatnonzero(np.isnan(times_s[:, 0]))
    along_m = np.cumsum(hops_m)
    first = timed[np.searchsorted(trip[timed], trip[blank])]
    last = timed[np.searchsorted(trip[timed], trip[blank], "right") - 1]
    # A blank takes the pace between the timed stops on either side; outside them, the whole trip's.
    following = np.searchsorted(timed, blank)
    inside = (first < blank) & (blank < last)
    before = np.where(inside, timed[following - 1], first)
    after = np.where(inside, timed[np.minimum(following, len(timed) - 1)], last)
    apart_m = along_m[after] - along_m[before]
    pace = np.where(
        inside | (apart_m > 1),
        (times_s[after, 0] - times_s[before, 1]) / np.maximum(apart_m, 1),
        1 / _DEFAULT_SPEED_MPS,
    )
    anchor = np.where(blank > last, last, before)
    anchor_s = times_s[anchor, (blank > anchor).astype(int)]
    times_s[blank] = np.clip(anchor_s + pace * (along_m[blank] - along_m[anchor]), 0, 2**31 - 1)[:, None]
    arrivals_s, departures_s = np.rint(times_s).astype(np.int32).T
    return arrivals_s, departures_s


def _rising(trip: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """A fall of over half a day is a clock that passed midnight. A smaller one is held level."""
    wraps = np.cumsum(np.diff(times_s, prepend=0) < -_DAY_S / 2)
    unwrapped_s = times_s + _DAY_S * (wraps - wraps[np.searchsorted(trip, trip)])
    lift_s = trip * (unwrapped_s.max(initial=0) + 1)  # keeps one trip's times from holding up the next's
    return np.maximum.accumulate(unwrapped_s + lift_s) - lift_s
