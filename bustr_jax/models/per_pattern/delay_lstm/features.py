"""Table 2: what is known about a bus at each of its latest stop visits."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.observed import VisitGrid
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
class Moments:
    """Buses that have just been seen at a stop. Lateness is positive, the opposite of the paper's sign."""

    runs: VisitGrid
    run: np.ndarray
    stop: np.ndarray
    features: np.ndarray  # (moment, visit, feature), the latest visit last
    stops_ahead: int

    @classmethod
    def on(cls, data: PatternData, days: DateRange, most: int) -> Self:
        """Those that have an arrival to predict. Of visits that are known together, only the last is one."""
        runs = VisitGrid.of(data.read(STOP_VISITS, days), len(data.pattern.stop_ids))
        run, stop = np.nonzero(np.isfinite(runs.delay_s))
        is_latest = runs.latest_stop(run, runs.known_s[run, stop]) == stop
        bare = cls(runs, run, stop, np.empty(0), data.tasks.delay_lstm.stops_ahead)
        useful = np.flatnonzero(is_latest & np.isfinite(bare.later_delay_s).any(axis=1))
        chosen = useful[data.sample(len(useful), most)]
        return cls.at(data, days, runs, run[chosen], stop[chosen])

    @classmethod
    def at(
        cls, data: PatternData, days: DateRange, runs: VisitGrid, run: np.ndarray, stop: np.ndarray
    ) -> Self:
        settings = data.tasks.delay_lstm
        # Where an earlier visit is missing, the one after it stands in.
        visited = [stop]
        for _ in range(settings.stops_in - 1):
            before = np.maximum(visited[0] - 1, 0)
            is_known = np.isfinite(runs.delay_s[run, before]) & (
                runs.known_s[run, before] <= runs.known_s[run, stop]
            )
            visited.insert(0, np.where(is_known, before, visited[0]))
        features = _describe(data, days, runs, run[:, None], np.stack(visited, axis=1))
        return cls(runs, run, stop, features, settings.stops_ahead)

    @property
    def asked_s(self) -> np.ndarray:
        return self.runs.known_s[self.run, self.stop]

    @property
    def delay_s(self) -> np.ndarray:
        return self.runs.delay_s[self.run, self.stop]

    @property
    def due_s(self) -> np.ndarray:
        return self._ahead(self.runs.due_s)

    @property
    def later_delay_s(self) -> np.ndarray:
        """The targets, shaped (moment, stops ahead). An arrival that is already past is none."""
        arrival_s = self._ahead(self.runs.arrival_s)
        return np.where(arrival_s > self.asked_s[:, None], arrival_s - self.due_s, np.nan)

    @property
    def change_s(self) -> np.ndarray:
        return self.later_delay_s - self.delay_s[:, None]

    def _ahead(self, by_stop: np.ndarray) -> np.ndarray:
        beyond_end = np.pad(by_stop, ((0, 0), (0, self.stops_ahead)), constant_values=np.nan)
        return beyond_end[self.run[:, None], self.stop[:, None] + np.arange(1, self.stops_ahead + 1)]


def _describe(
    data: PatternData, days: DateRange, runs: VisitGrid, run: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    known_s = runs.known_s[run, stop]
    when = data.clock(known_s)
    first_seen = np.isfinite(runs.delay_s).argmax(axis=1)[run]
    # The paper numbers the day's trips. When a trip was due to begin orders them alike, in any timetable.
    begun_s = np.fmin(runs.due_s[run, first_seen], runs.due_out_s[run, first_seen])
    columns = {
        "delay": runs.delay_s[run, stop],
        **_weather(data, days, stop, known_s),
        "trip": data.clock(begun_s).time_s,
        "stop": stop,
        "distance": np.array(data.pattern.stops_m)[stop],
        "service_class": np.maximum(when.weekday - 4, 0),
        "weekday": when.weekday,
        "hour": when.time_s // 3600,
    }
    return np.stack(np.broadcast_arrays(*(columns[name] for name in FEATURES)), axis=-1)


def _weather(
    data: PatternData, days: DateRange, stop: np.ndarray, known_s: np.ndarray
) -> dict[str, np.ndarray]:
    line, weeks = data.pattern, WeekRange(shift_week(days.weeks.first, -1), shift_week(days.weeks.last, 1))
    weather = Weather(
        data.lake.read(WEATHER, weeks, where=pc.field("agency_id") == line.agency_id), _WEATHER_MAX_AGE_S
    )
    latitudes, longitudes = (np.array(degrees)[stop.ravel()] for degrees in (line.latitudes, line.longitudes))
    readings = weather.at(latitudes, longitudes, known_s.ravel())

    def read(name: str) -> np.ndarray:
        return readings[name].cast(pa.float64()).to_numpy().reshape(stop.shape)

    temperature_c, visibility_km, is_wet = (
        read("temperature_c"),
        read("visibility_km"),
        read("precipitation_mm") > 0,
    )
    # Some sources give only the amount that fell.
    is_snowing = (read("is_snowing") > 0) | (is_wet & (temperature_c < _FREEZING_C))
    condition = np.select(
        [is_snowing, is_wet | (read("is_raining") > 0), visibility_km < _FOG_BELOW_KM], [3, 2, 1]
    )
    return {"temperature": temperature_c, "visibility": visibility_km, "condition": condition}
