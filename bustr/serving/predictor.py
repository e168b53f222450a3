"""The time between two stops of a route, from the model in use."""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.answers import Query, Share, TravelTime
from bustr.serving.directory import Directory, PatternRide, UnknownNameError, UnknownRouteError
from bustr.serving.forecaster import Estimate, Forecaster
from bustr.serving.home import DEFAULT_HOME, locate, open_run
from bustr.serving.queries import read_queries, read_time_s
from bustr_transit.arrow import to_epoch_s, to_timestamps
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.stretches import Progress, Stretches
from bustr_transit.timetable import Feed
from schemas.errors import ConfigError
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.shingles import SpeedSource
from schemas.weeks import SERVICE_DAY_STARTS, service_dates_of

_BATCH = 4000  # queries described at once: their quanta stay within the processor's cache
_DAYS_KEPT = 3  # a large city's day takes some hundreds of megabytes
_FIGURES = ("length_m", "predicted_s", "p10_s", "p50_s", "p90_s")
_SOURCES = [source.name.lower() for source in SpeedSource]


class _Way(NamedTuple):
    feed: Feed
    pattern: int
    start_m: float
    end_m: float
    ride: PatternRide


class Predictor:
    """Keep one for many queries: the first about each day reads that day's speeds from the lake.

    With no `config`, the model's own is used. `gtfs` names a feed to prefer to those already known.
    """

    def __init__(
        self,
        home: str | Path = DEFAULT_HOME,
        config: str | Path | None = None,
        *,
        agency: str | None = None,
        gtfs: str | Path | None = None,
    ) -> None:
        self._forecaster = Forecaster(open_run(home, config), agency, gtfs)
        self._timetables = self._forecaster.timetables
        self._zone = ZoneInfo(self._timetables.timezone)
        self._feeds, self._directory = cache(self._timetables.nearest), cache(Directory.from_feed)
        self._conditions = lru_cache(_DAYS_KEPT)(self._read_conditions)
        self._pattern_rows, self._places = cache(_number_patterns), cache(self._name_places)

    def predict(self, route: str, from_stop: str, to_stop: str, at: datetime | None = None) -> TravelTime:
        """For a bus that leaves `from_stop` at `at`, or now. A time with no zone is the agency's."""
        start_s = read_time_s(at, self._zone)
        departure = datetime.fromtimestamp(start_s, self._zone)
        day = (departure - SERVICE_DAY_STARTS).date()
        way = self._find_way(day, str(route), str(from_stop), str(to_stop))
        stretch = Stretches(
            np.array([way.pattern]), np.array([way.start_m]), np.array([way.end_m]), np.array([start_s])
        )
        estimate = self._forecaster.estimate(self._conditions(way.feed, day), stretch)
        predicted_s = float(estimate.seconds[0])
        p10_s, p50_s, p90_s = (None if math.isnan(s) else s for s in estimate.percentiles_s[0].tolist())
        return TravelTime(
            model_id=self._forecaster.record.id,
            route=way.ride.route_name,
            pattern_id=way.ride.pattern_id,
            from_stop_id=way.ride.from_stop_id,
            to_stop_id=way.ride.to_stop_id,
            departure_time=departure,
            arrival_time=datetime.fromtimestamp(round(start_s + predicted_s), self._zone),
            length_m=way.end_m - way.start_m,
            predicted_s=predicted_s,
            p10_s=p10_s,
            p50_s=p50_s,
            p90_s=p90_s,
            speed_source=estimate.features["speed_source"][0].as_py(),
            shares=self._shares(way.feed, estimate),
        )

    def predict_many(self, queries: Iterable[Query]) -> pa.Table:
        """A row per query, in order. One that cannot be answered has an `error` in place of figures."""
        asked = [Query(*query) for query in queries]
        names = {
            name: pa.array([str(query[at]) for query in asked], pa.string())
            for at, name in enumerate(Query._fields[:3])
        }
        return self._answer(
            pa.table(names | {"at": to_timestamps(np.array([read_time_s(q.at, self._zone) for q in asked]))})
        )

    def predict_file(self, path: str | Path) -> pa.Table:
        """As `predict_many`, for a CSV, JSON or Parquet file."""
        forecaster = self._forecaster
        return self._answer(
            read_queries(locate(path), forecaster.agency, self._zone.key, forecaster.run.config.storage)
        )

    def _answer(self, queries: pa.Table) -> pa.Table:
        count, start_s = queries.num_rows, to_epoch_s(queries["at"])
        days, vehicles, run_start_s = self._whose(queries)
        ways: list[_Way | None] = [None] * count
        errors: list[str | None] = [None] * count
        groups = defaultdict(list)
        find = cache(self._find_way if "from_stop" in queries.column_names else self._find_stretch)
        for row, (day, *asked) in enumerate(
            zip(days.to_pylist(), *(column.to_pylist() for column in queries.columns[:3]), strict=True)
        ):
            try:
                if day is None:
                    raise ConfigError("The time cannot be read", "Write it like 2016-12-15T17:30.")
                way = ways[row] = find(day, *asked)
                groups[way.feed, day].append((row, way.pattern, way.start_m, way.end_m))
            except ConfigError as error:
                errors[row] = str(error)

        figures, sources = np.full((count, len(_FIGURES)), np.nan), np.full(count, None)
        for (feed, day), members in groups.items():
            for first in range(0, len(members), _BATCH):
                rows, pattern, start_m, end_m = map(
                    np.array, zip(*members[first : first + _BATCH], strict=True)
                )
                unknown, progress = np.full(len(rows), np.nan), None
                if vehicles.null_count < count:
                    progress = Progress(vehicles.take(rows), run_start_s[rows], start_m, *[unknown] * 3)
                stretches = Stretches(pattern, start_m, end_m, start_s[rows], progress)
                estimate = self._forecaster.estimate(self._conditions(feed, day), stretches)
                figures[rows] = np.c_[end_m - start_m, estimate.seconds, estimate.percentiles_s]
                sources[rows] = estimate.features["speed_source"].to_numpy()

        answers = {name: queries[name] for name in queries.column_names}
        answers["at"] = queries["at"].cast(pa.timestamp("us", self._zone.key))
        for name in ("pattern_id", "from_stop_id", "to_stop_id")[: 3 if "from_stop" in answers else 1]:
            answers[name] = pa.array([way and getattr(way.ride, name) for way in ways], pa.string())
        answers |= {name: pa.array(figures[:, at], from_pandas=True) for at, name in enumerate(_FIGURES)}
        answers |= {"speed_source": pa.array(sources, pa.string()), "error": pa.array(errors, pa.string())}
        return pa.table(answers)

    def _whose(self, queries: pa.Table) -> tuple[pa.Array, pa.Array, np.ndarray]:
        """Each query's service day, vehicle and start of run. A past run is not told its own bus's speeds."""
        days = service_dates_of(queries["at"], self._zone.key)
        if "trajectory_id" not in queries.column_names:
            return days, pa.nulls(queries.num_rows), to_epoch_s(queries["at"])
        named = pc.field("trajectory_id").isin(queries["trajectory_id"].unique())
        runs = self._forecaster.run.lake.read(TRAJECTORIES, where=named)
        runs = runs.take(pc.index_in(queries["trajectory_id"], runs["trajectory_id"]))
        days = pc.if_else(days.is_valid(), pc.coalesce(runs["service_date"], days), None)
        return days, runs["vehicle_id"], to_epoch_s(pc.coalesce(runs["start_time"], queries["at"]))

    def _find_way(self, day: date, route: str, from_stop: str, to_stop: str) -> _Way:
        """A ride that the version in force lacks is looked for in the others."""
        refusals = []
        for feed in self._feeds(day):
            try:
                ride = self._directory(feed).find_ride(route, from_stop, to_stop)
            except UnknownNameError as refusal:
                refusals.append(refusal)
                continue
            layout = self._timetables.layout(feed)
            pattern = self._pattern_rows(layout)[ride.pattern_id]
            along_m = layout.stops_along_m[pattern]
            return _Way(feed, pattern, float(along_m[ride.from_index]), float(along_m[ride.to_index]), ride)
        raise min(refusals, key=lambda refusal: isinstance(refusal, UnknownRouteError))

    def _find_stretch(
        self, day: date, pattern_id: str, start_m: float | None, length_m: float | None
    ) -> _Way:
        for feed in self._feeds(day):
            layout = self._timetables.layout(feed)
            if (pattern := self._pattern_rows(layout).get(pattern_id)) is None:
                continue
            whole_m = layout.network.paths["length_m"][pattern].as_py()
            if start_m is None or not length_m or not 0 <= start_m < start_m + length_m <= whole_m + 1:
                raise ConfigError(
                    "The stretch is not on its pattern", f"Keep it within 0 to {whole_m:.0f} m."
                )
            return _Way(feed, pattern, start_m, start_m + length_m, PatternRide(pattern_id, "", 0, 0, "", ""))
        raise ConfigError(f"There is no pattern {pattern_id!r}", "The table `patterns` lists them.")

    def _read_conditions(self, feed: Feed, day: date) -> FeatureBuilder:
        return self._forecaster.history.conditions(self._timetables.layout(feed), day)

    def _shares(self, feed: Feed, estimate: Estimate) -> tuple[Share, ...]:
        places = self._places(feed)
        keys, lengths_m, sources = (
            estimate.features[f"quantum_{name}"][0].values.to_numpy().tolist()
            for name in ("place", "length_m", "speed_source")
        )
        quanta = zip(keys, lengths_m, estimate.quantum_seconds.tolist(), sources, strict=True)
        return tuple(
            Share(*places[key], metres, time_s, _SOURCES[rung]) for key, metres, time_s, rung in quanta
        )

    def _name_places(self, feed: Feed) -> dict[int, tuple[Any, str, str | None]]:
        layout = self._timetables.layout(feed)
        segments = [("segment", name, None) for name in layout.network.segments["segment_id"].to_pylist()]
        stops = [("stop", *stop) for stop in self._directory(feed).stop_names.items()]
        return dict(zip(layout.keys.tolist(), [*segments, *stops], strict=True))


def _number_patterns(layout: QuantumIndex) -> dict[str, int]:
    return {pattern_id: row for row, pattern_id in enumerate(layout.pattern_ids.to_pylist())}
