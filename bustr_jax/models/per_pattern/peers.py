"""What else a run has trained, for an exam that needs more than its own pattern's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.travel_time.model import TravelTimeModel
from bustr_jax.registry import Registry
from bustr_transit.arrow import to_timestamps
from bustr_transit.features.builder import FeatureBuilder, read_inputs
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.stretches import Stretches
from bustr_transit.network.model import load_networks
from bustr_transit.timetable import in_force
from schemas.run import Run
from schemas.weeks import service_dates_of

_STRETCHES_PER_CALL = 4000  # a stretch of a whole pattern has some 300 quanta


@dataclass
class EvaluationContext:
    run: Run
    run_id: str
    models: Sequence[Any]  # the same paper's, one for each pattern
    skip: Callable[[str, str], None]  # reports what was left out, and why
    _days: dict[tuple[str, date], FeatureBuilder | None] = field(default_factory=dict)

    @cached_property
    def bustr_plus(self) -> TravelTimeModel | None:
        registry = Registry(self.run.home)
        record = registry.find(self.run_id, "bustr_plus")
        return registry.load(record) if record else None

    def drive_s(
        self, case: PatternData, from_m: np.ndarray, to_m: np.ndarray, asked_s: np.ndarray
    ) -> np.ndarray:
        """What `bustr_plus` predicts for an untracked bus; NaN on a day whose feed lacks the pattern."""
        assert self.bustr_plus is not None
        predicted_s = np.full(len(asked_s), np.nan)
        days = service_dates_of(to_timestamps(asked_s), case.line.timezone).to_numpy(zero_copy_only=False)
        for day in np.unique(days):
            conditions = self._conditions(case, day.item())
            pattern = conditions.layout.pattern_ids.index(case.line.pattern_id).as_py() if conditions else -1
            if conditions is None or pattern < 0:
                continue
            on_day = np.flatnonzero(days == day)
            for rows in np.array_split(on_day, len(on_day) // _STRETCHES_PER_CALL + 1):
                stretches = Stretches(np.full(len(rows), pattern), from_m[rows], to_m[rows], asked_s[rows])
                predicted_s[rows] = self.bustr_plus.predict(conditions.build(stretches)).seconds
        return predicted_s

    def _conditions(self, case: PatternData, day: date) -> FeatureBuilder | None:
        agency_id, rules = case.line.agency_id, self.run.config.speeds
        if (agency_id, day) not in self._days:
            networks = {network.feed: network for network in load_networks(case.lake, agency_id, day, day)}
            feed = in_force(list(networks), day)
            inputs = read_inputs(case.lake, agency_id, day, rules)
            self._days[agency_id, day] = (
                FeatureBuilder.of(QuantumIndex(networks[feed]), day, inputs, rules) if feed else None
            )
        return self._days[agency_id, day]
