"""Complete, rising stop times from those that a feed gives. Arrays have a row per stop, sorted by trip."""

import numpy as np

from bustr_transit.clock import DAY_S

# Beyond a trip's only timed stop there is no pace to carry on, so take a city bus's: about 20 km/h.
_DEFAULT_SPEED_MPS = 5.5
# `shape_dist_traveled` is trusted if, in whatever unit, it divides a trip among its links much as straight
# lines between the stops do. On winding roads the two disagree about a tenth of the trip's length; with a
# wrong column they disagree about far more.
_MAX_DISAGREEMENT = 0.2


def measure_links_m(trip: np.ndarray, positions: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Measure each stop's distance from the one before: by `stated` if that is credible, else straight.

    `stated` is `shape_dist_traveled`. Its unit is unknown, so it is scaled to the trip's straight length.
    """
    is_first = np.diff(trip, prepend=-1) != 0
    straight_m = np.where(
        is_first, 0, np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)
    )
    stated_lengths = np.where(is_first, 0, np.diff(stated, prepend=0))
    stated_lengths[stated_lengths < 0] = np.nan
    total_m = np.bincount(trip, straight_m)
    with np.errstate(all="ignore"):
        scaled_m = stated_lengths * (total_m / np.bincount(trip, stated_lengths))[trip]
    credible = np.bincount(trip, np.abs(scaled_m - straight_m)) / 2 <= _MAX_DISAGREEMENT * total_m
    return np.where(credible[trip], scaled_m, straight_m)


def complete_times(
    trip: np.ndarray, lengths_m: np.ndarray, arrivals_s: np.ndarray, departures_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return arrivals and departures with no blank (NaN) and no step back. Each trip needs one timed stop."""
    times_s = np.column_stack([arrivals_s, departures_s])
    times_s = np.where(np.isnan(times_s), times_s[:, ::-1], times_s)  # either time stands in for the other
    timed = np.flatnonzero(~np.isnan(times_s[:, 0]))
    times_s[timed] = _make_rising(np.repeat(trip[timed], 2), times_s[timed].ravel()).reshape(-1, 2)
    blank = np.flatnonzero(np.isnan(times_s[:, 0]))
    times_s[blank] = _interpolate(trip, np.cumsum(lengths_m), times_s, timed, blank)[:, None]
    arrivals_s, departures_s = np.rint(times_s).astype(np.int32).T
    return arrivals_s, departures_s


def _interpolate(
    trip: np.ndarray, along_m: np.ndarray, times_s: np.ndarray, timed: np.ndarray, blank: np.ndarray
) -> np.ndarray:
    """Give each `blank` row a time, from the `timed` rows of its trip.

    A stop between two timed ones takes the pace between them, and any other the whole trip's pace. With
    stops at 0, 100, 400 and 500 m and times [60, blank, 140, blank], the pace is 0.2 s/m, so the blanks
    become 80 and 160. The columns of `times_s` are arrival and departure.
    """
    first = timed[np.searchsorted(trip[timed], trip[blank])]
    last = timed[np.searchsorted(trip[timed], trip[blank], "right") - 1]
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
    # Count on from an earlier stop's departure, or back from a later stop's arrival.
    anchor = np.where(blank > last, last, before)
    anchor_s = times_s[anchor, (blank > anchor).astype(int)]
    return np.clip(anchor_s + pace * (along_m[blank] - along_m[anchor]), 0, 2**31 - 1)


def _make_rising(trip: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Remove each trip's steps back in time. One of over half a day is midnight; others are held level."""
    wraps = np.cumsum(np.diff(times_s, prepend=0) < -DAY_S / 2)
    unwrapped_s = times_s + DAY_S * (wraps - wraps[np.searchsorted(trip, trip)])
    lift_s = trip * (unwrapped_s.max(initial=0) + 1)  # keeps one trip's times from holding up the next's
    return np.maximum.accumulate(unwrapped_s + lift_s) - lift_s
