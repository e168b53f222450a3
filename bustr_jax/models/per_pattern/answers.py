"""What a per-pattern model and its baselines answered on the test days, and how patterns are pooled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bustr_jax.evaluation.scores import AnsweredSlice
from bustr_jax.models.travel_time.model import Prediction


@dataclass(frozen=True)
class Answers:
    """Several models' answers to the same test rows."""

    task: str
    actual_s: np.ndarray
    predicted_s: dict[str, np.ndarray]  # by model
    slices: dict[str, np.ndarray]  # by name, a mask of the slice's rows


def pool_answers(answers: Sequence[Answers], min_rows: int) -> Iterator[AnsweredSlice]:
    """Join each task's answers end to end, and cut them into slices.

    A model is scored on a slice only if it answered every row, so that all are compared on the same rows.
    """
    for task in dict.fromkeys(part.task for part in answers):
        pooled = _concatenate([part for part in answers if part.task == task])
        for name, rows in pooled.slices.items():
            if rows.any():
                predictions = {
                    model: Prediction(predicted_s)
                    for model, predicted_s in pooled.predicted_s.items()
                    if not np.isnan(predicted_s[rows]).any()
                }
                is_large_enough = name == "all" or bool(rows.sum() >= min_rows)
                yield AnsweredSlice(task, name, pooled.actual_s, predictions, rows, is_large_enough)


def _concatenate(answers: Sequence[Answers]) -> Answers:
    """Where a part lacks a model its rows get NaN, and where it lacks a slice they are outside it."""

    def join(parts: list[dict[str, np.ndarray]], absent: Any) -> dict[str, np.ndarray]:
        blanks = [np.full(len(part.actual_s), absent) for part in answers]
        return {
            name: np.concatenate([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)])
            for name in dict.fromkeys(name for part in parts for name in part)
        }

    actual_s = np.concatenate([part.actual_s for part in answers])
    slices = {"all": np.ones(len(actual_s), bool)} | join([part.slices for part in answers], False)
    return Answers(answers[0].task, actual_s, join([part.predicted_s for part in answers], np.nan), slices)
