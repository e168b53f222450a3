"""S2 cells at the three levels of the BusTr paper."""

import numpy as np
from s2sphere import CellId, LatLng

LEVELS = (15, 12.5, 4.5)


def find_cells(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Find the cells that hold each point: a row for each of `LEVELS`, and a column for each point.

    Delta has no unsigned type, so the ids are signed.
    """
    points = zip(latitudes.tolist(), longitudes.tolist(), strict=True)
    leaves = np.array([CellId.from_lat_lng(LatLng.from_degrees(*point)).id() for point in points], np.uint64)
    return np.stack([_find_parents(leaves, level) for level in LEVELS]).view(np.int64)


def _find_parents(leaves: np.ndarray, level: float) -> np.ndarray:
    # An id is three bits of face, two bits a level, then a marker bit. Half a level keeps one of the two.
    marker = np.uint64(1 << (60 - round(2 * level)))
    return (leaves & ~(marker - np.uint64(1))) | marker
