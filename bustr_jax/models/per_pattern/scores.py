"""What a model and its baselines answered for the same test rows, as rows of `evaluations`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bustr_jax.evaluation.eta_benchmark import accuracy_by_bucket, overall_accuracy
from schemas.split import Split
from schemas.tables.results import EVALUATIONS

# A percentage of a wait or a delay near zero means nothing.
_WITH_MAPE = ("link_time", "journey", "ride")
# Their seconds count from the moment of asking to the bus's arrival.
_WITH_ETA_BENCHMARK = ("delay", "arrival")


@dataclass(frozen=True)
class Outcome:
    task: str
    actual_s: np.ndarray
    predicted_s: dict[str, np.ndarray]  # by model
    slices: dict[str, np.ndarray]  # which rows each has


def evaluations(outcomes: Sequence[Outcome], split: Split, min_rows: int) -> pa.Table:
    """Each task's outcomes are pooled. A model gets a slice's figures only if it answered every row."""
    rows = [
        {"run_id": split.run_id, "week": split.week, "task": task} | figure
        for task in dict.fromkeys(outcome.task for outcome in outcomes)
        for figure in _figures(_pool([outcome for outcome in outcomes if outcome.task == task]), min_rows)
    ]
    return EVALUATIONS.from_records(rows)


def _pool(outcomes: Sequence[Outcome]) -> Outcome:
    def joined(parts: list[dict[str, np.ndarray]], absent: Any) -> dict[str, np.ndarray]:
        blanks = [np.full(len(outcome.actual_s), absent) for outcome in outcomes]
        return {
            name: np.concatenate([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)])
            for name in dict.fromkeys(name for part in parts for name in part)
        }

    actual_s = np.concatenate([outcome.actual_s for outcome in outcomes])
    slices = {"all": np.ones(len(actual_s), bool)} | joined([outcome.slices for outcome in outcomes], False)
    return Outcome(outcomes[0].task, actual_s, joined([o.predicted_s for o in outcomes], np.nan), slices)


def _figures(outcome: Outcome, min_rows: int) -> Iterator[dict[str, Any]]:
    for name, rows in outcome.slices.items():
        for model, predicted_s in outcome.predicted_s.items():
            if not rows.any() or np.isnan(predicted_s[rows]).any():
                continue
            for part, metric, value, count in _measure(
                outcome.task, name, predicted_s[rows], outcome.actual_s[rows]
            ):
                is_sound = np.isfinite(value) and (count >= min_rows or part == "all")
                shown = float(value) if is_sound else None
                yield {"model": model, "slice": part, "metric": metric, "value": shown, "n": count}


def _measure(
    task: str, name: str, predicted_s: np.ndarray, actual_s: np.ndarray
) -> Iterator[tuple[str, str, float, int]]:
    error_s = abs(predicted_s - actual_s)
    yield name, "mae_s", error_s.mean(), len(error_s)
    yield name, "rmse_s", np.sqrt(np.mean(error_s**2)), len(error_s)
    if task in _WITH_MAPE:
        yield name, "mape", 100 * np.mean(error_s / actual_s), len(error_s)
    if task in _WITH_ETA_BENCHMARK and name == "all":
        yield name, "eta_accuracy_pct", *overall_accuracy(predicted_s, actual_s)
        for bucket, accuracy in accuracy_by_bucket(predicted_s, actual_s).items():
            yield f"eta_bucket={bucket}", "eta_accuracy_pct", *accuracy
