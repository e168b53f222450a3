"""One service day's shingles, from the tables. This is the unit of work that Spark hands out."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.reports import TimedPositions
from bustr_transit.features.shingles import shingles_of
from schemas.config import Config
from schemas.lake import Lake
from schemas.table import Rows
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from schemas.tables.observations import WEATHER_READINGS
from schemas.tables.shingles import SHINGLE_DAYS, SHINGLES, SpeedSource
from schemas.weeks import week_of

_TOTALS = ("shingles", "with_weather", "with_supplied_speed", "length_m", "duration_s", "car_time_s")
_PING_COLUMNS = ("trajectory_id", "event_time", "along_m", "is_layover", "is_repeat")
_VISIT_COLUMNS = ("trajectory_id", "actual_arrival_time", "actual_departure_time", "along_m")


def shingle_day(lake: Lake, layout: QuantumIndex, day: date, config: Config) -> Iterator[Rows]:
    feed, week = layout.network.feed, [week_of(day)]
    on_day = (pc.field("agency_id") == feed.agency_id) & (pc.field("service_date") == day)
    trajectories = lake.read(TRAJECTORIES, week, where=on_day & (pc.field("feed_id") == feed.feed_id))
    conditions = FeatureBuilder.read(
        lake, layout, day, config.speeds, pc.max(trajectories["end_time"]).as_py()
    )
    pings = lake.read(MATCHED_PINGS, week, columns=_PING_COLUMNS, where=on_day)
    unpinged = trajectories.filter(pc.field("observed_by") == "stop_visits")["trajectory_id"]
    visits = STOP_VISITS.empty()
    if len(unpinged):
        of_unpinged = on_day & pc.field("trajectory_id").isin(unpinged)
        visits = lake.read(STOP_VISITS, week, columns=_VISIT_COLUMNS, where=of_unpinged)
    totals = np.zeros(len(_TOTALS))
    for rows in shingles_of(
        TimedPositions.of(layout, trajectories, pings, visits), conditions, config.shingles
    ):
        totals += _totals(rows.get(SHINGLES, SHINGLES.empty()))
        yield rows
    summed = dict(zip(_TOTALS, totals[:, None], strict=True))
    yield {SHINGLE_DAYS: SHINGLE_DAYS.build(agency_id=feed.agency_id, week=week, service_date=day, **summed)}


def _totals(shingles: pa.Table) -> list[float]:
    has_weather = np.any([shingles[column.name].is_valid().to_numpy() for column in WEATHER_READINGS], axis=0)
    sources = shingles["quantum_speed_source"].combine_chunks()
    supplied = pc.list_parent_indices(sources).filter(pc.equal(sources.flatten(), SpeedSource.SUPPLIED.value))
    sums = [shingles[name].to_numpy().sum(dtype=float) for name in _TOTALS[3:]]
    return [len(shingles), has_weather.sum(), len(pc.unique(supplied)), *sums]
