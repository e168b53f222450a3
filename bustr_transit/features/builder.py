"""What is known around one service day, and the features that it gives any stretch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in, to_timestamps
from bustr_transit.features.fleet import TRAVERSAL_COLUMNS, AsOf, Fleet
from bustr_transit.features.habits import Habits, alike_days
from bustr_transit.features.quanta import Quanta, QuantumIndex
from bustr_transit.features.stretches import Stretches
from bustr_transit.features.traffic import Traffic
from bustr_transit.features.weather import Weather
from bustr_transit.network.links import link_segments
from schemas.config.features import SpeedRules
from schemas.lake import Lake
from schemas.table import Rows
from schemas.tables.movement import SEGMENT_DAYS, TRAVERSALS
from schemas.tables.observations import ROAD_LINKS, ROAD_PROFILES, ROAD_SPEEDS, WEATHER
from schemas.tables.shingles import FEATURES, SpeedSource
from schemas.weeks import DateRange, service_day_origin_s, week_of

INPUTS = (TRAVERSALS, SEGMENT_DAYS, WEATHER, ROAD_LINKS, ROAD_SPEEDS, ROAD_PROFILES)

_DAY = timedelta(days=1)
_SOURCE_NAMES = pa.array([source.name.lower() for source in SpeedSource])
# Less than a block of driving is mostly signal luck.
_LEAST_PROGRESS_M = 200.0
_PART_ROWS = 2_000_000


def read_inputs(
    lake: Lake, agency_id: str, day: date, rules: SpeedRules, until: datetime | None = None
) -> Rows:
    """The rows of `INPUTS` that bear on a service day, whose trips may overlap the days on either side.

    If nothing will be asked after `until`, the traversals known later are left unread.
    """
    around = DateRange(day - _DAY, day + _DAY)
    before = DateRange(day - rules.history_days * _DAY, day - 2 * _DAY)
    of_agency = pc.field("agency_id") == agency_id
    on_date = pc.field("event_time").cast(pa.date32())
    near = of_agency & (on_date >= day - _DAY) & (on_date <= day + 2 * _DAY)
    driven = [day - _DAY, day, day + _DAY, *alike_days(day, rules)]
    on_driven = of_agency & pc.field("service_date").isin(driven)
    if until:
        on_driven &= pc.field("known_time") <= until
    return {
        TRAVERSALS: pa.concat_tables(_traversals(lake, driven, on_driven)),
        SEGMENT_DAYS: lake.read(SEGMENT_DAYS, before.weeks, where=of_agency & before.covers()),
        WEATHER: lake.read(WEATHER, around.weeks, where=near),
        ROAD_SPEEDS: lake.read(ROAD_SPEEDS, around.weeks, where=near),
        ROAD_LINKS: lake.read(ROAD_LINKS, where=of_agency),
        ROAD_PROFILES: lake.read(ROAD_PROFILES, where=of_agency),
    }


def _traversals(lake: Lake, days: list[date], wanted: pc.Expression) -> Iterator[pa.Table]:
    """In parts, so that what is not wanted is never in memory all at once."""
    dataset = lake.dataset(TRAVERSALS, set(map(week_of, days)))
    held = TRAVERSALS.empty().select(TRAVERSAL_COLUMNS)
    for batch in dataset.to_batches(list(TRAVERSAL_COLUMNS), wanted, batch_readahead=2, fragment_readahead=1):
        held = pa.concat_tables([held, pa.table(batch)])
        if len(held) >= _PART_ROWS:
            yield held
            held = held[:0]
    yield held


@dataclass(frozen=True)
class FeatureBuilder:
    """Holds the whole day, and answers each question with only what was known at its start."""

    layout: QuantumIndex
    fleet: Fleet
    habits: Habits
    traffic: Traffic
    weather: Weather

    @classmethod
    def read(cls, lake: Lake, layout: QuantumIndex, day: date, rules: SpeedRules, until: datetime) -> Self:
        """`of` the lake's inputs, for questions up to `until`, without holding the days behind the habits."""
        agency_id, alike = layout.network.feed.agency_id, alike_days(day, rules)
        on_alike = (pc.field("agency_id") == agency_id) & pc.field("service_date").isin(
            pa.array(alike, pa.date32())
        )
        habits = Habits(layout, _traversals(lake, alike, on_alike), day, rules)
        no_habits = rules.model_copy(update={"habit_days": 0})
        inputs = read_inputs(lake, agency_id, day, no_habits, until)
        return cls.of(layout, day, inputs, rules, habits)

    @classmethod
    def of(
        cls, layout: QuantumIndex, day: date, inputs: Rows, rules: SpeedRules, habits: Habits | None = None
    ) -> Self:
        segments = layout.network.segments
        origin_s = service_day_origin_s(day, layout.network.feed.timezone)
        links = link_segments(inputs[ROAD_LINKS].sort_by("link_id"), segments)
        lately = inputs[TRAVERSALS]
        if habits is None:
            habits = Habits(layout, [lately], day, rules)
            lately = lately.filter(pc.field("service_date") >= day - _DAY)
        return cls(
            layout,
            Fleet(layout, lately, inputs[SEGMENT_DAYS], origin_s, rules),
            habits,
            Traffic(
                segments["segment_id"],
                links,
                inputs[ROAD_SPEEDS],
                inputs[ROAD_PROFILES],
                rules.supplied_max_age_s,
            ),
            Weather(inputs[WEATHER], rules.weather_max_age_s),
        )

    def build(self, stretches: Stretches) -> pa.Table:
        """A row of `FEATURES` per stretch."""
        layout, feed = self.layout, self.layout.network.feed
        quanta = layout.quanta(stretches.pattern, stretches.start_m, stretches.end_m)
        asker = self._asker(stretches)
        start_time = to_timestamps(stretches.start_s)
        time_of_week_s = _time_of_week_s(start_time, feed.timezone)
        fleet = self.fleet.speeds(quanta, asker)
        speed_mps, supplied = self.traffic.speeds(quanta, stretches.start_s, time_of_week_s, fleet.recent_mps)
        source = np.where(supplied, np.int8(SpeedSource.SUPPLIED), fleet.source)
        place, is_stop = layout.place[quanta.index], layout.is_stop[quanta.index]
        first = place[quanta.bounds[:-1]]
        weather = self.weather.at(layout.latitudes[first], layout.longitudes[first], stretches.start_s)
        gap_ahead_s, gap_before_s = self.fleet.gaps_s(stretches.pattern, quanta, asker)
        habit_mps, habit_weight = self.habits.speeds(stretches, quanta, fleet.usual_mps)
        lists = {
            "quantum_is_stop": is_stop,
            "quantum_place": layout.keys[place],
            "quantum_length_m": quanta.length_m,
            "quantum_offset_m": quanta.offset_m,
            "quantum_cell_15": layout.cells[0][place],
            "quantum_cell_12_5": layout.cells[1][place],
            "quantum_cell_4_5": layout.cells[2][place],
            "quantum_speed_mps": speed_mps,
            "quantum_speed_source": source,
            "quantum_usual_speed_mps": fleet.usual_mps,
            "quantum_latest_speed_mps": fleet.latest_mps,
            "quantum_speed_age_s": fleet.age_s,
            "quantum_speed_weight": fleet.weight,
            "quantum_cell_slowdown": self.fleet.cell_slowdown(quanta, asker),
            "quantum_hour_speed_mps": habit_mps[0],
            "quantum_slot_speed_mps": habit_mps[1],
        }
        offsets = pa.array(quanta.bounds.astype(np.int32))
        return FEATURES.build(
            agency_id=feed.agency_id,
            pattern_id=layout.pattern_ids.take(stretches.pattern),
            route_id=layout.route_ids.take(stretches.pattern),
            start_time=start_time,
            weekday=time_of_week_s // 86_400,
            time_of_day_s=time_of_week_s % 86_400,
            start_m=stretches.start_m,
            length_m=stretches.end_m - stretches.start_m,
            stop_count=quanta.total(is_stop),
            car_time_s=quanta.total(quanta.length_m / speed_mps),
            speed_source=_SOURCE_NAMES.take(_commonest_source(quanta, source)),
            city_slowdown=self.fleet.city_slowdown(asker),
            gap_ahead_s=gap_ahead_s,
            gap_before_s=gap_before_s,
            hour_weight=habit_weight[0],
            slot_weight=habit_weight[1],
            **dict(zip(weather.column_names, weather.columns, strict=True)),
            **self._own_progress(stretches, asker),
            **{name: pa.ListArray.from_arrays(offsets, pa.array(values)) for name, values in lists.items()},
        )

    def _asker(self, stretches: Stretches) -> AsOf:
        nobody = AsOf(stretches.start_s, np.full(len(stretches.start_s), -1), stretches.start_s)
        if (progress := stretches.progress) is None:
            return nobody
        vehicle = index_in(progress.vehicle_id, self.fleet.vehicles)
        return replace(nobody, vehicle=vehicle, run_start_s=progress.run_start_s)

    def _own_progress(self, stretches: Stretches, asker: AsOf) -> dict[str, np.ndarray]:
        if (progress := stretches.progress) is None:
            return {}
        driven = self.layout.quanta(stretches.pattern, progress.earlier_m, stretches.start_m)
        usual_s = driven.total(driven.length_m / self.fleet.speeds(driven, asker).usual_mps)
        usual_s[stretches.start_m - progress.earlier_m < _LEAST_PROGRESS_M] = np.nan
        return {
            "own_slowdown": (stretches.start_s - progress.earlier_s) / usual_s,
            "own_speed_mps": progress.speed_mps,
            "own_delay_s": progress.delay_s,
        }


def _time_of_week_s(moments: pa.Array, timezone: str) -> np.ndarray:
    wall_clock_us = pc.local_timestamp(moments.cast(pa.timestamp("us", timezone))).cast(pa.int64()).to_numpy()
    return (wall_clock_us // 10**6 + 3 * 86_400) % (7 * 86_400)  # the epoch fell on a Thursday


def _commonest_source(quanta: Quanta, source: np.ndarray) -> np.ndarray:
    rungs, count = len(SpeedSource), len(quanta.bounds) - 1
    lengths_m = np.bincount(quanta.stretch * rungs + source, quanta.length_m, count * rungs)
    return lengths_m.reshape(count, rungs).argmax(axis=1)
