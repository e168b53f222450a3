"""What the lake knows about a day, even one that lies beyond its data."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.usual import UsualConditions
from bustr_transit.arrow import to_epoch_s
from bustr_transit.features.builder import FeatureBuilder, read_inputs
from bustr_transit.features.fleet import TRAVERSAL_COLUMNS
from bustr_transit.features.habits import Habits, alike_days
from bustr_transit.features.quanta import QuantumIndex
from schemas.config.features import SpeedRules
from schemas.lake import Lake
from schemas.table import Rows
from schemas.tables.movement import SEGMENT_DAYS, TRAVERSALS
from schemas.tables.observations import ROAD_SPEEDS, WEATHER
from schemas.weeks import DateRange, service_day_origin_s, week_of

_DAY, _WEEK = timedelta(days=1), timedelta(days=7)


@dataclass(frozen=True)
class History:
    lake: Lake
    agency_id: str
    rules: SpeedRules

    def last_day(self, until: date = date.max) -> date | None:
        """The latest day, up to `until`, on which buses were seen."""
        wanted = self._of_agency & (pc.field("service_date") <= until)
        for week in reversed([w for w in self.lake.weeks(SEGMENT_DAYS) if w <= week_of(until)]):
            days = self.lake.read(SEGMENT_DAYS, [week], columns=["service_date"], where=wanted)
            if days.num_rows:
                return pc.max(days["service_date"]).as_py()
        return None

    def inputs(self, day: date) -> Rows:
        """As in training; but a day with no buses of its own looks back from the last that had some."""
        inputs, last = read_inputs(self.lake, self.agency_id, day, self.rules), self.last_day(day)
        if last is None or last == day:
            return inputs
        # The day before comes as traversals, so it must not come summed as well.
        return inputs | {SEGMENT_DAYS: self._summed_days(min(last, day - 2 * _DAY))}

    def conditions(self, layout: QuantumIndex, day: date, inputs: Rows | None = None) -> UsualConditions:
        return self._conditions(layout, day, inputs or self.inputs(day), self.last_day(day) or day)

    def typical(self, layout: QuantumIndex, day: date, last: date) -> UsualConditions:
        """A day like `day` as the buses up to `last` foretell it, with no traffic or weather of its own."""
        inputs = read_inputs(self.lake, self.agency_id, day, self.rules.model_copy(update={"habit_days": 0}))
        inputs |= {table: inputs[table][:0] for table in (TRAVERSALS, WEATHER, ROAD_SPEEDS)}
        return self._conditions(layout, day, inputs | {SEGMENT_DAYS: self._summed_days(last)}, last)

    def _conditions(self, layout: QuantumIndex, day: date, inputs: Rows, last: date) -> UsualConditions:
        known, earlier = FeatureBuilder.of(layout, day, inputs, self.rules), inputs[TRAVERSALS]
        if last < day:
            earlier = self._alike_traversals(day, last, layout.network.feed.timezone)
            known = replace(known, habits=Habits(layout, [earlier], day, self.rules))
        seen = set(pc.unique(earlier["service_date"]).to_pylist()).intersection(alike_days(day, self.rules))
        newest_s = to_epoch_s(inputs[TRAVERSALS]["known_time"]).max(initial=-np.inf)
        return UsualConditions(**vars(known), blind_from_s=newest_s, habit_days=len(seen))

    def _summed_days(self, last: date) -> pa.Table:
        days = DateRange(last - (self.rules.history_days - 1) * _DAY, last)
        return self.lake.read(SEGMENT_DAYS, days.weeks, where=self._of_agency & days.covers())

    def _alike_traversals(self, day: date, last: date, timezone: str) -> pa.Table:
        """An earlier day that was never seen is played by the latest one of its weekday that was."""
        wanted = alike_days(day, self.rules)
        roles = {seen: seen for seen in wanted if seen <= last}
        for unseen in (other for other in wanted if other > last):
            stand_in = last - timedelta(days=(last - unseen).days % 7)
            while stand_in in roles:
                stand_in -= _WEEK
            roles[stand_in] = unseen
        if not roles:
            return TRAVERSALS.empty()
        of_days = self._of_agency & pc.field("service_date").isin(list(roles))
        rows = self.lake.read(TRAVERSALS, set(map(week_of, roles)), columns=TRAVERSAL_COLUMNS, where=of_days)
        role = pc.index_in(rows["service_date"], pa.array(roles))
        shifts_s = [
            round(service_day_origin_s(played, timezone) - service_day_origin_s(seen, timezone))
            for seen, played in roles.items()
        ]
        shift = pa.array(shifts_s, pa.duration("s")).take(role)
        moved = {name: pc.add(rows[name], shift) for name in ("enter_time", "known_time")}
        moved["service_date"] = pa.array(roles.values()).take(role)
        return pa.table({name: moved.get(name, rows[name]) for name in rows.column_names})

    @property
    def _of_agency(self) -> pc.Expression:
        return pc.field("agency_id") == self.agency_id
