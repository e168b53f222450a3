"""LightGBM on what `bustr_plus` is given of an untracked bus, summed over each trip: the peer to beat."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import lightgbm
import numpy as np
import pyarrow as pa

from bustr_jax.data.encoding import (
    Vocabulary,
    chunks,
    learn_vocabularies,
    mape,
    quantum_counts,
    row_totals,
    sample,
    values,
)
from bustr_jax.models.travel_time import signals
from bustr_jax.models.travel_time.model import CurvePoint, Prediction, TrainingData

_CHECK_EVERY_TREES, _PATIENCE_CHECKS = 10, 10
_VALIDATION_ROWS = 50_000
_THREADED_ROWS = 5000
# A log ratio larger than this counts in proportion, as it does in MAPE; a smaller one by its square.
_HUBER_DELTA = 0.1


@dataclass
class BoostedTrees:
    """The trees predict the log of a trip's time over a plain estimate, so they need not learn to add."""

    booster: Any
    vocabularies: dict[str, Vocabulary]
    curve: list[CurvePoint]

    @classmethod
    def fit(cls, lesson: TrainingData) -> Self:
        settings = lesson.settings.lightgbm
        vocabularies = learn_vocabularies(lesson.train, ["pattern_id"])
        inputs, ratio = _labelled(lesson.train, vocabularies)
        held_inputs, held_ratio = _labelled(sample(lesson.validation, _VALIDATION_ROWS), vocabularies)
        parameters = {
            "objective": "huber",
            "alpha": _HUBER_DELTA,
            "metric": "huber",
            "learning_rate": settings.learning_rate,
            "num_leaves": settings.leaves,
            "min_data_in_leaf": settings.min_leaf_rows,
            "feature_fraction": settings.feature_share,
            "lambda_l2": settings.l2_weight,
            "seed": lesson.seed,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": _threads(inputs),
            "verbosity": -1,
        }
        # Weighted by 1 / ratio, the median is the answer with the least percentage error.
        rows = lightgbm.Dataset(inputs, np.log(ratio), weight=1 / ratio.clip(0.5, 2), categorical_feature=[0])
        booster = lightgbm.Booster(parameters, rows)
        started_at, predicted, curve = time.monotonic(), np.zeros(len(held_ratio)), []
        for grown in range(0, settings.max_trees, _CHECK_EVERY_TREES):
            is_spent = any(
                booster.update() for _ in range(min(_CHECK_EVERY_TREES, settings.max_trees - grown))
            )
            if booster.num_trees() > grown:
                predicted += _log_ratios(booster, held_inputs, first_tree=grown)
            loss, score = float(booster.eval_train()[0][2]), mape(np.exp(predicted), held_ratio)
            curve.append(CurvePoint("final", booster.num_trees(), time.monotonic() - started_at, loss, score))
            best = min(curve, key=lambda point: point.validation_mape)
            if is_spent or best not in curve[-_PATIENCE_CHECKS:]:
                break
        return cls(lightgbm.Booster(model_str=booster.model_to_string(best.step)), vocabularies, curve)

    @classmethod
    def load(cls, folder: Path) -> Self:
        stored = json.loads((folder / "trees.json").read_text(encoding="utf-8"))
        curve = [CurvePoint(**point) for point in stored["curve"]]
        vocabularies = {name: Vocabulary(keys) for name, keys in stored["vocabularies"].items()}
        return cls(lightgbm.Booster(model_str=stored["trees"]), vocabularies, curve)

    def save(self, folder: Path) -> None:
        stored = {
            "trees": self.booster.model_to_string(),
            "vocabularies": {name: vocabulary.keys for name, vocabulary in self.vocabularies.items()},
            "curve": [asdict(point) for point in self.curve],
        }
        (folder / "trees.json").write_text(json.dumps(stored), encoding="utf-8")

    def predict(self, features: pa.Table, *, tracked: bool = False) -> Prediction:
        described = (_describe(chunk, self.vocabularies) for chunk in chunks(features))
        parts = [plain_s * np.exp(_log_ratios(self.booster, inputs)) for inputs, plain_s in described]
        return Prediction(np.concatenate([np.zeros(0), *parts]))


def _threads(inputs: np.ndarray) -> int:
    """One for a small job, whose threads would mostly wait for each other. 0 means all."""
    return 1 if len(inputs) < _THREADED_ROWS else 0


def _log_ratios(booster: Any, inputs: np.ndarray, first_tree: int = 0) -> np.ndarray:
    return booster.predict(inputs, first_tree, num_iteration=-1, num_threads=_threads(inputs))


def _labelled(shingles: pa.Table, vocabularies: dict[str, Vocabulary]) -> tuple[np.ndarray, np.ndarray]:
    described = zip(*(_describe(chunk, vocabularies) for chunk in chunks(shingles)), strict=True)
    inputs, plain_s = map(np.concatenate, described)
    return inputs, values(shingles, "duration_s") / plain_s


def _describe(features: pa.Table, vocabularies: dict[str, Vocabulary]) -> tuple[np.ndarray, np.ndarray]:
    """The inputs, with the pattern first, and the plain estimate."""
    counts, length_m = quantum_counts(features), values(features, "length_m")
    usual_s = values(features, "quantum_length_m") / values(features, "quantum_usual_speed_mps") + 1e-3
    total_s = row_totals(counts, usual_s)

    def mean(per_quantum: np.ndarray) -> np.ndarray:
        return row_totals(counts, per_quantum * usual_s) / total_s

    per_quantum = signals.quantum_signals(features)
    slowdowns = {name: mean(np.exp(logs)) for name, logs in signals.slowdowns(features).items()}
    inputs = {
        "pattern": vocabularies["pattern_id"](values(features, "pattern_id")),
        "weekday": vocabularies["weekday"](values(features, "weekday")),
        "day_kind": vocabularies["day_kind"](values(features, "weekday") // 5).clip(1),
        "time_of_day_s": values(features, "time_of_day_s"),
        "end_m": values(features, "start_m") + length_m,
        "stops_per_m": values(features, "stop_count") / (length_m + 1),
        "usual_s": total_s,
        **slowdowns,
        **signals.trip_signals(features),
        **signals.weather_signals(features),
        **{name: mean(signal) for name, signal in per_quantum.items()},
    }
    for end, at in (("first", np.cumsum(counts) - counts), ("last", np.cumsum(counts) - 1)):
        inputs[f"{end}_pace"] = per_quantum["usual_pace"][at]
        inputs[f"{end}_length_m"] = values(features, "quantum_length_m")[at]
    # Trees cannot go beyond what they were trained on, so the estimate carries what today's buses show.
    plain_s = total_s * slowdowns["recent"] * slowdowns["hour"] ** 0.5 * slowdowns["slot"]
    return signals.as_matrix(inputs), plain_s
