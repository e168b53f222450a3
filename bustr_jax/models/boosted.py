"""LightGBM on what `bustr_plus` is given, summed or averaged over each trip: the peer to beat."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import lightgbm
import numpy as np
import pyarrow as pa

from bustr_jax.model import CurvePoint, Lesson, Prediction
from bustr_jax.models import signals
from bustr_jax.models.encoding import (
    Vocabulary,
    chunks,
    learn_vocabularies,
    mape,
    quantum_counts,
    row_totals,
    sample,
    values,
)

_PATIENCE_TREES = 100
_CHECK_EVERY_TREES = 10
_VALIDATION_ROWS = 50_000
# A log ratio this large counts in proportion, as it does in MAPE; a smaller one by its square.
_HUBER_DELTA = 0.1


@dataclass
class BoostedTrees:
    """The trees predict the log of a trip's time over a plain estimate, so they need not learn to add."""

    booster: Any
    patterns: Vocabulary
    factor: float  # the least percentage error lies a little below the median
    curve: list[CurvePoint]

    @classmethod
    def fit(cls, lesson: Lesson) -> Self:
        settings = lesson.settings.lightgbm
        patterns = learn_vocabularies(lesson.train, ["pattern_id"])["pattern_id"]
        inputs, ratio = _labelled(lesson.train, patterns)
        held_inputs, held_ratio = _labelled(sample(lesson.validation, _VALIDATION_ROWS), patterns)
        parameters = {
            "objective": "huber",
            "alpha": _HUBER_DELTA,
            "metric": "None",
            "learning_rate": settings.learning_rate,
            "num_leaves": settings.leaves,
            "min_data_in_leaf": settings.min_leaf_rows,
            "feature_fraction": settings.feature_share,
            "lambda_l2": settings.l2_weight,
            "seed": lesson.seed,
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        started_at, curve = time.monotonic(), []

        def score(predicted: np.ndarray, _: Any) -> tuple[str, float, bool]:
            return "mape", mape(np.exp(predicted), held_ratio), False

        def record(state: Any) -> None:
            elapsed_s, figure = time.monotonic() - started_at, state.evaluation_result_list[0][2]
            curve.append(CurvePoint("final", state.iteration + 1, elapsed_s, np.nan, figure))

        # Weighting by 1 / ratio turns the median of the ratio into what has the least percentage error.
        train = lightgbm.Dataset(
            inputs, np.log(ratio), weight=1 / ratio.clip(0.5, 2), categorical_feature=[0]
        )
        booster = lightgbm.train(
            parameters,
            train,
            settings.max_trees,
            [train.create_valid(held_inputs, np.log(held_ratio))],
            feval=score,
            callbacks=[record, lightgbm.early_stopping(_PATIENCE_TREES, verbose=False)],
        )
        return cls(booster, patterns, 1.0, curve[::_CHECK_EVERY_TREES])

    @classmethod
    def load(cls, folder: Path) -> Self:
        stored = json.loads((folder / "trees.json").read_text(encoding="utf-8"))
        curve = [CurvePoint(**point) for point in stored["curve"]]
        return cls(lightgbm.Booster(model_str=stored["trees"]), Vocabulary(stored["patterns"]), 1.0, curve)

    def save(self, folder: Path) -> None:
        stored = {
            "trees": self.booster.model_to_string(),
            "patterns": self.patterns.keys,
            "curve": [asdict(point) for point in self.curve],
        }
        (folder / "trees.json").write_text(json.dumps(stored), encoding="utf-8")

    def predict(self, features: pa.Table, *, tracked: bool = False) -> Prediction:
        parts = (_describe(chunk, self.patterns) for chunk in chunks(features))
        return Prediction(
            np.concatenate([np.zeros(0), *(s * np.exp(self.booster.predict(x)) for x, s in parts)])
        )


def _labelled(shingles: pa.Table, patterns: Vocabulary) -> tuple[np.ndarray, np.ndarray]:
    described = zip(*(_describe(chunk, patterns) for chunk in chunks(shingles)), strict=True)
    inputs, plain_s = map(np.concatenate, described)
    return inputs, values(shingles, "duration_s") / plain_s


def _describe(features: pa.Table, patterns: Vocabulary) -> tuple[np.ndarray, np.ndarray]:
    """The inputs, with the pattern first, and the plain estimate."""
    counts, length_m = quantum_counts(features), values(features, "length_m")
    lasts = np.cumsum(counts) - 1
    usual_s = values(features, "quantum_length_m") / values(features, "quantum_usual_speed_mps") + 1e-3
    total_s, plain_s = row_totals(counts, usual_s), values(features, "car_time_s") + 1.0
    inputs = {
        "pattern": patterns(values(features, "pattern_id")),
        "time_of_day_s": values(features, "time_of_day_s"),
        "end_m": values(features, "start_m") + length_m,
        "stops": values(features, "stop_count"),
        "stops_per_m": values(features, "stop_count") / (length_m + 1),
        "plain_s": plain_s,
        "pace": plain_s / (length_m + 1),
        **signals.trip_signals(features),
        **signals.weather_signals(features),
    }
    per_quantum = signals.quantum_signals(features)
    inputs |= {name: row_totals(counts, signal * usual_s) / total_s for name, signal in per_quantum.items()}
    for end, at in (("first", lasts - counts + 1), ("last", lasts)):
        inputs |= {f"{end}_{name}": per_quantum[name][at] for name in ("usual_pace", "slowdown")}
        inputs |= {f"{end}_{n}": values(features, n)[at] for n in ("quantum_length_m", "quantum_offset_m")}
    return signals.as_matrix(inputs), plain_s
