"""The weather known at a place and moment: the latest reading of the nearest station that has a fresh one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from schemas.tables.observations import WEATHER_READINGS

# In squared degrees. A station that gives no position counts as this far, which makes it a last resort.
_UNPLACED_DISTANCE = 1e9
# Stations send partial readings between their hourly ones, and the blanks should not hide the hourly values.
_CARRY_S = 3599.0


class Weather:
    """Looks up rows of `weather`. A reading is fresh for `max_age_s`."""

    def __init__(self, readings: pa.Table, max_age_s: float) -> None:
        readings = readings.sort_by([("station_id", "ascending"), ("event_time", "ascending")])
        stations = pc.unique(readings["station_id"])
        self._bounds = group_bounds(index_in(readings["station_id"], stations), len(stations))
        self._time_s = to_epoch_s(readings["event_time"])
        self._latitudes, self._longitudes = readings["latitude"].to_numpy(), readings["longitude"].to_numpy()
        station_starts = np.repeat(self._bounds[:-1], np.diff(self._bounds))
        self._values = pa.table(
            {c.name: _carry_over(readings[c.name], self._time_s, station_starts) for c in WEATHER_READINGS}
        ).combine_chunks()
        self._max_age_s = max_age_s

    def look_up(self, latitudes: np.ndarray, longitudes: np.ndarray, now_s: np.ndarray) -> pa.Table:
        """Find the `WEATHER_READINGS` for each place and moment; null where no station is fresh."""
        chosen, nearest = np.full(len(now_s), -1), np.full(len(now_s), np.inf)
        for low, high in zip(self._bounds[:-1], self._bounds[1:], strict=True):
            last = low + np.searchsorted(self._time_s[low:high], now_s, "right") - 1
            east = ((self._longitudes[last] - longitudes + 180) % 360 - 180) * np.cos(np.radians(latitudes))
            distance = np.fmin(east**2 + (self._latitudes[last] - latitudes) ** 2, _UNPLACED_DISTANCE)
            better = (last >= low) & (now_s - self._time_s[last] <= self._max_age_s) & (distance < nearest)
            chosen[better], nearest[better] = last[better], distance[better]
        return self._values.take(pa.array(chosen, mask=chosen < 0))


def _carry_over(values: pa.ChunkedArray, time_s: np.ndarray, station_starts: np.ndarray) -> pa.ChunkedArray:
    """Fill each blank with its station's last value from within the hour."""
    last = np.maximum.accumulate(np.where(values.is_valid().to_numpy(), np.arange(len(values)), -1))
    return values.take(pa.array(last, mask=(last < station_starts) | (time_s - time_s[last] > _CARRY_S)))
