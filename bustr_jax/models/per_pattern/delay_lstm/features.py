"""Table 2: what is known about a bus at each of its latest stop visits."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow.compute as pc

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_transit.arrow import to_floats
from bustr_transit.features.weather import Weather
from schemas.tables.movement import STOP_VISITS
from schemas.tables.observations import WEATHER
from schemas.weeks import DateRange, WeekRange, shift_week

WEATHER_FEATURES = ("temperature", "visibility", "condition")
FEATURES = ("delay", *WEATHER_FEATURES, "trip", "stop", "distance", "service_class", "weekday", "hour")

_WEATHER_MAX_AGE_S = 3 * 3600.0
_FOG_BELOW_KM = 1.0  # the meteorological definition
_FREEZING_C = 0.0


@dataclass(frozen=True)
class DelayQueries:
    """Buses that have just been seen at a stop. Each query asks for the delays at the next stops.

    Lateness is positive, the opposite of the paper's sign.
    """

    visits: VisitGrid
    trajectory: np.ndarray
    stop: np.ndarray
    features: np.ndarray  # (query, visit, feature), the latest visit last
    stops_ahead: int

    @classmethod
    def sample(cls, data: PatternData, days: DateRange, most: int) -> Self:
        """Draw up to `most` of these days' `stop_visits` that have a later arrival to predict.

        Of visits that become known together, only the last is asked about.
        """
        visits = VisitGrid.of(data.read(STOP_VISITS, days), len(data.pattern.stop_ids))
        trajectory, stop = np.nonzero(np.isfinite(visits.delay_s))
        is_latest = visits.latest_stop(trajectory, visits.known_s[trajectory, stop]) == stop
        candidates = cls(visits, trajectory, stop, np.empty(0), data.tasks.delay_lstm.stops_ahead)
        useful = np.flatnonzero(is_latest & np.isfinite(candidates.later_delay_s).any(axis=1))
        chosen = useful[data.sample(len(useful), most)]
        return cls.build(data, days, visits, trajectory[chosen], stop[chosen])

    @classmethod
    def build(
        cls, data: PatternData, days: DateRange, visits: VisitGrid, trajectory: np.ndarray, stop: np.ndarray
    ) -> Self:
        """Build the queries of these trajectories at these stops, with the weather of `days`."""
        settings = data.tasks.delay_lstm
        # Where an earlier visit is missing, the one after it stands in.
        visited = [stop]
        for _ in range(settings.stops_in - 1):
            before = np.maximum(visited[0] - 1, 0)
            is_known = np.isfinite(visits.delay_s[trajectory, before]) & (
                visits.known_s[trajectory, before] <= visits.known_s[trajectory, stop]
            )
            visited.insert(0, np.where(is_known, before, visited[0]))
        features = _compute_features(data, days, visits, trajectory[:, None], np.stack(visited, axis=1))
        return cls(visits, trajectory, stop, features, settings.stops_ahead)

    @property
    def asked_s(self) -> np.ndarray:
        """When each query is asked: as its visit becomes known."""
        return self.visits.known_s[self.trajectory, self.stop]

    @property
    def delay_s(self) -> np.ndarray:
        """Each bus's delay at the stop where it was seen."""
        return self.visits.delay_s[self.trajectory, self.stop]

    @property
    def due_s(self) -> np.ndarray:
        """The scheduled arrivals, shaped (query, stops ahead)."""
        return self._take_ahead(self.visits.due_s)

    @property
    def later_delay_s(self) -> np.ndarray:
        """The targets, shaped (query, stops ahead). NaN for an arrival that is already past."""
        arrival_s = self._take_ahead(self.visits.arrival_s)
        return np.where(arrival_s > self.asked_s[:, None], arrival_s - self.due_s, np.nan)

    @property
    def change_s(self) -> np.ndarray:
        """The targets less the present delay."""
        return self.later_delay_s - self.delay_s[:, None]

    def _take_ahead(self, by_stop: np.ndarray) -> np.ndarray:
        """Take each query's next stops from an array shaped (trajectory, stop); NaN beyond the end."""
        beyond_end = np.pad(by_stop, ((0, 0), (0, self.stops_ahead)), constant_values=np.nan)
        return beyond_end[self.trajectory[:, None], self.stop[:, None] + np.arange(1, self.stops_ahead + 1)]


def _compute_features(
    data: PatternData, days: DateRange, visits: VisitGrid, trajectory: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """Compute `FEATURES` at each of these visits, along a new last axis."""
    known_s = visits.known_s[trajectory, stop]
    when = data.clock(known_s)
    first_seen = np.isfinite(visits.delay_s).argmax(axis=1)[trajectory]
    # The paper numbers the day's trips. When a trip was due to begin orders them alike, in any timetable.
    begun_s = np.fmin(visits.due_s[trajectory, first_seen], visits.due_out_s[trajectory, first_seen])
    columns = {
        "delay": visits.delay_s[trajectory, stop],
        **_read_weather(data, days, stop, known_s),
        "trip": data.clock(begun_s).time_s,
        "stop": stop,
        "distance": np.array(data.pattern.stops_m)[stop],
        "service_class": np.maximum(when.weekday - 4, 0),
        "weekday": when.weekday,
        "hour": when.time_s // 3600,
    }
    return np.stack(np.broadcast_arrays(*(columns[name] for name in FEATURES)), axis=-1)


def _read_weather(
    data: PatternData, days: DateRange, stop: np.ndarray, known_s: np.ndarray
) -> dict[str, np.ndarray]:
    """Read the weather at each visit. Its condition is 0 if clear, 1 in fog, 2 in rain and 3 in snow."""
    pattern = data.pattern
    weeks = WeekRange(shift_week(days.weeks.first, -1), shift_week(days.weeks.last, 1))
    rows = data.lake.read(WEATHER, weeks, where=pc.field("agency_id") == pattern.agency_id)
    weather = Weather(rows, _WEATHER_MAX_AGE_S)
    latitudes = np.array(pattern.latitudes)[stop.ravel()]
    longitudes = np.array(pattern.longitudes)[stop.ravel()]
    readings = weather.look_up(latitudes, longitudes, known_s.ravel())

    def read(name: str) -> np.ndarray:
        return to_floats(readings[name]).reshape(stop.shape)

    temperature_c, visibility_km = read("temperature_c"), read("visibility_km")
    is_wet = read("precipitation_mm") > 0
    # Some sources give only the amount that fell.
    is_snowing = (read("is_snowing") > 0) | (is_wet & (temperature_c < _FREEZING_C))
    condition = np.select(
        [is_snowing, is_wet | (read("is_raining") > 0), visibility_km < _FOG_BELOW_KM], [3, 2, 1]
    )
    return {"temperature": temperature_c, "visibility": visibility_km, "condition": condition}
