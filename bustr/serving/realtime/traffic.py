"""The conditions of the moment: the lake's history, with the speeds of the buses being tracked."""

import math
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.history import History
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.fleet import Fleet
from bustr_transit.features.quanta import QuantumIndex
from schemas.tables.movement import SEGMENT_DAYS, TRAVERSALS
from schemas.tables.observations import ROAD_SPEEDS, WEATHER

_SUMMED = ("segment_id", "duration_s", "length_m")


class LiveTraffic:
    """Reads the lake once, and takes nothing from it that came after `now_s`.

    Nor any traversal after `tracked_from_s`: from then on they come from the tracker.
    """

    def __init__(
        self,
        history: History,
        layout: QuantumIndex,
        day: date,
        now_s: float,
        tracked_from_s: float,
        tracked: pa.Table,
    ) -> None:
        self._rules, self.read_s = history.rules, now_s
        inputs = history.inputs(day)
        inputs[TRAVERSALS] = inputs[TRAVERSALS].filter(_by("known_time", tracked_from_s))
        for table in (WEATHER, ROAD_SPEEDS):
            inputs[table] = inputs[table].filter(_by("event_time", now_s))
        self._base = history.conditions(layout, day, inputs)
        if now_s - tracked_from_s >= self._rules.half_life_s:  # by now, a road with no recent bus had none
            self._base = replace(self._base, blind_from_s=math.inf)

        # Traversals beyond the horizon count only as totals, so they are summed once, not at every message.
        lately = pc.field("service_date") >= day - timedelta(days=1)
        self._is_recent = ~_by("known_time", now_s - self._rules.horizon_s)
        self._stored = inputs[TRAVERSALS].filter(lately & self._is_recent)
        older = [rows.filter(lately & ~self._is_recent) for rows in (inputs[TRAVERSALS], tracked)]
        parts = [rows.select(_SUMMED) for rows in (inputs[SEGMENT_DAYS], *older)]
        totals = pa.concat_tables(parts, promote_options="permissive").group_by(
            "segment_id", use_threads=False
        )
        summed = totals.aggregate([(name, "sum") for name in _SUMMED[1:]]).rename_columns(_SUMMED)
        self._totals = summed.append_column("service_date", pa.repeat(pa.scalar(day), summed.num_rows))

    def conditions(self, tracked: pa.Table, now_s: float) -> FeatureBuilder:
        recent = pa.concat_tables([self._stored, tracked.filter(self._is_recent)])
        return replace(self._base, fleet=Fleet(self._base.layout, recent, self._totals, now_s, self._rules))


def _by(column: str, epoch_s: float) -> pc.Expression:
    return pc.field(column) <= datetime.fromtimestamp(epoch_s, UTC)
