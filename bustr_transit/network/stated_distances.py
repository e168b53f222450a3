"""Which pass of a line serves a stop, according to GTFS `shape_dist_traveled`.

The stated distances only ever choose among places where the line does pass the stop. So wrong ones cannot
move a stop off its street, and those that fit no unit are ignored.
"""

from collections.abc import Iterator

import numpy as np

from bustr_transit.geometry import measure_along

# Metres in a metre, a kilometre, a mile and a foot.
_UNITS_M = (1.0, 1000.0, 1609.344, 0.3048)
# A pass may be this much farther from the stop than the nearest one: the far side of a wide road.
_WIDER_M = 30.0
# An agency measures along its own map, so its distances drift from ours by up to this much.
_SLACK_M, _SLACK_SHARE = 40.0, 0.02


def read_off_shape(shape: np.ndarray, shape_dists: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Convert stated distances to metres along a shape, by the shape's own. NaN if those do not rise."""
    is_given = ~np.isnan(shape_dists)
    given = shape_dists[is_given]
    if len(given) < 2 or (np.diff(given) < 0).any() or given[-1] == given[0]:
        return np.full(len(stated), np.nan)
    return np.interp(stated, given, measure_along(shape)[is_given])


def find_stated_passes(
    line: np.ndarray, stops: np.ndarray, stated: np.ndarray, read_m: np.ndarray
) -> np.ndarray:
    """Return how far along the line each stop's stated pass is, or NaN where that is not to be trusted.

    `stated` is in an unknown unit, and `read_m` is what `read_off_shape` made of it. A stop is trusted only
    if its neighbours fit too, since distances that were summed from stop to stop fit until the first spur.
    """
    trusted_m, given = np.full(len(stops), np.nan), np.flatnonzero(~np.isnan(stated))
    if len(given) < 2 or stated[given[-1]] <= stated[given[0]]:
        return trusted_m
    passes_m = [_find_passes(line, stop) for stop in stops[given]]
    fits = (_fit(passes_m, along_m) for along_m in _list_readings(stated[given], read_m[given], passes_m))
    fitted_m = max(fits, key=lambda found_m: np.isfinite(found_m).sum())
    is_fit = np.isfinite(fitted_m)
    if is_fit.mean() > 0.5:
        padded = np.pad(is_fit, 1, constant_values=True)
        trusted_m[given] = np.where(padded[:-2] & padded[2:], fitted_m, np.nan)
    return trusted_m


def _find_passes(line: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return the distances along the line at which it comes closest to the stop, once for each pass."""
    edges, from_starts = np.diff(line, axis=0), stop - line[:-1]
    lengths_m = np.hypot(*edges.T).clip(1e-9)
    shares = ((from_starts * edges).sum(axis=1) / lengths_m**2).clip(0, 1)
    offsets_m = np.hypot(*(from_starts - shares[:, None] * edges).T)
    # An edge's nearest point is a pass unless it is an end, from which the line goes on to come nearer.
    is_pass = (np.append(shares[1:], 0) == 0) | (shares < 1)
    is_pass[1:] &= shares[1:] > 0
    along_m = measure_along(line)[:-1] + shares * lengths_m
    return along_m[is_pass & (offsets_m <= offsets_m.min() + _WIDER_M)]


def _list_readings(
    stated: np.ndarray, read_m: np.ndarray, passes_m: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield what the stated distances may mean in metres along the line, the likeliest first."""
    yield read_m
    yield from (stated * unit_m for unit_m in _UNITS_M)
    since_first = stated - stated[0]
    for first_m in passes_m[0]:  # counted from the first stop, on a shape that starts before it
        yield from (first_m + since_first * unit_m for unit_m in _UNITS_M)
    if len(stated) > 2:  # any two stops fit some unit
        for first_m in passes_m[0]:
            for last_m in passes_m[-1][passes_m[-1] > first_m + _SLACK_M][::-1]:
                yield first_m + since_first * (last_m - first_m) / since_first[-1]


def _fit(passes_m: list[np.ndarray], along_m: np.ndarray) -> np.ndarray:
    """Return each stop's pass that is nearest to where it is said to be, or NaN if none is near."""
    nearest_m = np.array(
        [own[np.abs(own - at_m).argmin()] for own, at_m in zip(passes_m, along_m, strict=True)]
    )
    return np.where(np.abs(nearest_m - along_m) <= _SLACK_M + _SLACK_SHARE * along_m, nearest_m, np.nan)
