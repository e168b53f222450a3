"""Whether pings and stops lie together, and in which time zone."""

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.positions.guessing import locate_zones

# About a kilometre. Stops are seldom farther apart than twice that.
_NEAR_DEGREES = 0.01


def list_places(rows: pa.Table) -> np.ndarray:
    """List a table's latitudes and longitudes, a pair for each row."""
    return np.column_stack([to_floats(rows[axis]) for axis in ("latitude", "longitude")])


def share_near(places: np.ndarray, stops: np.ndarray) -> float:
    """Compute the share of the places that have a stop near them."""
    places, stops = (each[np.isfinite(each).all(axis=1)] for each in (places, stops))
    if not (len(places) and len(stops)):
        return 0.0
    return float(np.mean(KDTree(stops).query(places)[0] < _NEAR_DEGREES))


def find_nearest_zone(place: np.ndarray) -> str:
    """Find the time zone whose city is nearest to a place. Near a border, that may be the neighbour's."""
    scale = np.array([1, np.cos(np.radians(place[0]))])
    cities = locate_zones()
    return min(cities, key=lambda zone: float(np.hypot(*((cities[zone] - place) * scale))))
