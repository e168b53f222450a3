"""Every travel-time model's predictions for one split's test shingles."""

import logging
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.shingles import SplitShingles
from bustr_jax.evaluation.bootstrap import Bootstrap
from bustr_jax.evaluation.metrics import compute_errors_pct
from bustr_jax.models.travel_time.model import Prediction, TravelTimeModel
from bustr_jax.registry import Registry
from bustr_transit.arrow import index_in
from schemas.records import ModelRecord
from schemas.tables.results import PREDICTIONS
from schemas.tables.shingles import FEATURES

log = logging.getLogger(__name__)

# Enough rows to see whether a model reads the bus's own progress, before paying for a second pass.
_PROBE_ROWS = 1000
_BATCH_ROWS = 50_000  # a model's working arrays are several times the size of its input


class ShinglePredictions:
    """The test shingles, and each model's answers to them: untracked, and tracked where that differs."""

    def __init__(
        self, shingles: SplitShingles, registry: Registry, models: Mapping[str, ModelRecord]
    ) -> None:
        """Load each model in turn and predict. `models` are keyed by what the result tables call them."""
        self.split, self.test = shingles.split, shingles.read_test()
        self.actual_s = self.test["duration_s"].to_numpy()
        self.trajectory = index_in(self.test["trajectory_id"], pc.unique(self.test["trajectory_id"]))
        self.untracked: dict[str, Prediction] = {}
        self.tracked: dict[str, Prediction] = {}
        features = self.test.select(FEATURES.names)
        for label, record in models.items():
            log.info("%s: scoring %s on %s shingles", self.split.week, label, f"{len(features):,}")
            model = registry.load(record)
            self.untracked[label] = _predict(model, features, tracked=False)
            if _reads_progress(model, features):
                self.tracked[label] = _predict(model, features, tracked=True)
        self.errors_pct = {
            label: compute_errors_pct(prediction.seconds, self.actual_s)
            for label, prediction in self.untracked.items()
        }
        self.bootstrap = Bootstrap(self.errors_pct, self.trajectory, shingles.config.evaluation)

    def tabulate(self) -> pa.Table:
        """Give the untracked answers as rows of `predictions`."""
        parts = []
        for label, prediction in self.untracked.items():
            percentiles = () if prediction.percentiles_s is None else prediction.percentiles_s.T
            parts.append(
                PREDICTIONS.build(
                    run_id=self.split.run_id,
                    week=self.split.week,
                    model=label,
                    shingle_id=self.test["shingle_id"],
                    predicted_s=prediction.seconds,
                    **dict(zip(("p10_s", "p50_s", "p90_s"), percentiles, strict=False)),
                )
            )
        return pa.concat_tables(parts)


def _predict(model: TravelTimeModel, features: pa.Table, *, tracked: bool) -> Prediction:
    """Predict in batches, and drop the quanta's times, which are most of a prediction's memory."""
    seconds, percentiles_s = [], []
    for start in range(0, len(features), _BATCH_ROWS):
        part = model.predict(features.slice(start, _BATCH_ROWS), tracked=tracked)
        seconds.append(part.seconds.astype(np.float64))
        if part.percentiles_s is not None:
            percentiles_s.append(part.percentiles_s)
    return Prediction(np.concatenate(seconds), None, np.concatenate(percentiles_s) if percentiles_s else None)


def _reads_progress(model: TravelTimeModel, features: pa.Table) -> bool:
    known = pc.is_valid(pc.coalesce(*(features[name] for name in FEATURES.names if name.startswith("own_"))))
    probe = features.take(np.flatnonzero(known.to_numpy())[:_PROBE_ROWS])
    return len(probe) > 0 and not np.array_equal(
        model.predict(probe).seconds, model.predict(probe, tracked=True).seconds
    )
