"""Every model's answers for one split's test rows, as rows of the result tables."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.examples import Examples
from bustr_jax.evaluation.ageing import score_ageing
from bustr_jax.evaluation.metrics import Bootstrap, figures, percentage_errors
from bustr_jax.evaluation.slices import slices_of
from bustr_jax.models.travel_time.model import Prediction, TravelTimeModel
from bustr_jax.registry import Registry
from bustr_transit.arrow import index_in
from schemas.records import ModelRecord
from schemas.tables.results import EVALUATIONS, PREDICTIONS, TRAVEL_TIME
from schemas.tables.shingles import FEATURES

log = logging.getLogger(__name__)

# Enough rows to see whether a model reads the bus's own progress, before paying for a second pass.
_PROBE_ROWS = 1000
_BATCH_ROWS = 50_000  # a model's working arrays are several times the size of its input


class Scores:
    def __init__(self, examples: Examples, registry: Registry, models: Mapping[str, ModelRecord]) -> None:
        """`models` are keyed by what the tables call them."""
        self.examples, self.registry, self.models = examples, registry, models
        self.rules = examples.config.evaluation
        self.test = examples.test()
        self.actual_s = self.test["duration_s"].to_numpy()
        self.trajectory = index_in(self.test["trajectory_id"], pc.unique(self.test["trajectory_id"]))
        self.untracked: dict[str, Prediction] = {}
        self.tracked: dict[str, Prediction] = {}
        for label, record in models.items():
            log.info("%s: scoring %s on %s shingles", examples.split.week, label, f"{len(self.test):,}")
            model = registry.load(record)
            self.untracked[label] = self._predict(model, tracked=False)
            if self._reads_progress(model):
                self.tracked[label] = self._predict(model, tracked=True)
        self.errors_pct = {
            label: percentage_errors(prediction.seconds, self.actual_s)
            for label, prediction in self.untracked.items()
        }
        self.bootstrap = Bootstrap(self.errors_pct, self.trajectory, self.rules)

    def predictions(self) -> pa.Table:
        """The untracked answers."""
        split, parts = self.examples.split, []
        for label, prediction in self.untracked.items():
            percentiles = () if prediction.percentiles_s is None else prediction.percentiles_s.T
            parts.append(
                PREDICTIONS.build(
                    run_id=split.run_id,
                    week=split.week,
                    model=label,
                    shingle_id=self.test["shingle_id"],
                    predicted_s=prediction.seconds,
                    **dict(zip(("p10_s", "p50_s", "p90_s"), percentiles, strict=False)),
                )
            )
        return pa.concat_tables(parts)

    def evaluations(self, leader: str) -> pa.Table:
        """Every model on every slice, and the ageing of the leader's forerunners."""
        rows = [
            row
            for name, members in slices_of(self.test, self.examples).items()
            for row in self._slice(name, members)
        ]
        for label in self.models:
            low, high = self.bootstrap.interval(label)
            rows += self._rows(label, "all", {"mape_low": low, "mape_high": high}, len(self.test))
        for label, prediction in self.tracked.items():
            rows += self._rows(
                label, "tracked", figures(prediction, self.actual_s, slice(None)), len(self.test)
            )
        by_age, count = score_ageing(
            self.registry, self.models[leader], self.untracked[leader], self.test, self.rules
        )
        for age, found in by_age.items():
            rows += self._rows(leader, f"age_weeks={age}", found, count)
        return EVALUATIONS.from_records(rows)

    def _slice(self, name: str, members: np.ndarray) -> Iterator[dict[str, Any]]:
        enough = name == "all" or (
            len(members) >= self.rules.min_slice_rows
            and len(np.unique(self.trajectory[members])) >= self.rules.min_trajectories
        )
        for label, prediction in self.untracked.items():
            found = figures(prediction, self.actual_s, members)
            yield from self._rows(label, name, found if enough else dict.fromkeys(found), len(members))

    def _rows(
        self, model: str, name: str, found: Mapping[str, float | None], count: int
    ) -> list[dict[str, Any]]:
        split = self.examples.split
        common = {
            "run_id": split.run_id,
            "week": split.week,
            "task": TRAVEL_TIME,
            "model": model,
            "slice": name,
        }
        return [common | {"metric": metric, "value": value, "n": count} for metric, value in found.items()]

    def _predict(self, model: TravelTimeModel, *, tracked: bool) -> Prediction:
        """Without the quanta's times, which are most of a prediction's memory."""
        features, seconds, percentiles_s = self.test.select(FEATURES.names), [], []
        for start in range(0, len(features), _BATCH_ROWS):
            part = model.predict(features.slice(start, _BATCH_ROWS), tracked=tracked)
            seconds.append(part.seconds.astype(np.float64))
            if part.percentiles_s is not None:
                percentiles_s.append(part.percentiles_s)
        return Prediction(
            np.concatenate(seconds), None, np.concatenate(percentiles_s) if percentiles_s else None
        )

    def _reads_progress(self, model: TravelTimeModel) -> bool:
        known = pc.is_valid(pc.coalesce(*(self.test[n] for n in FEATURES.names if n.startswith("own_"))))
        probe = self.test.select(FEATURES.names).take(np.flatnonzero(known.to_numpy())[:_PROBE_ROWS])
        return len(probe) > 0 and not np.array_equal(
            model.predict(probe).seconds, model.predict(probe, tracked=True).seconds
        )
