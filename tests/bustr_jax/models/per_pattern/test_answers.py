import numpy as np
import pytest

from bustr_jax.evaluation.scores import tabulate_metrics
from bustr_jax.models.per_pattern.answers import Answers, pool_answers
from schemas.split import Split
from schemas.weeks import DateRange

SPLIT = Split("run", *[DateRange.parse("2024-01-01")] * 3)


def measure(*parts, min_rows=1):
    rows = tabulate_metrics(pool_answers(parts, min_rows), SPLIT, min_rows).to_pylist()
    return {(row["model"], row["slice"], row["metric"]): (row["value"], row["n"]) for row in rows}


def answer(actual_s, part, task="journey", **predicted_s):
    answers = {model: np.array(values, float) for model, values in predicted_s.items()}
    return Answers(task, np.array(actual_s, float), answers, {part: np.ones(len(actual_s), bool)})


def test_patterns_are_pooled_by_row():
    found = measure(answer([100, 200], "a", m=[110, 180]), answer([100], "b", m=[140]), min_rows=2)
    assert found["m", "all", "mape"] == (pytest.approx(20), 3)
    assert found["m", "all", "rmse_s"] == (pytest.approx(700**0.5), 3)
    assert found["m", "a", "mae_s"] == (15, 2)
    assert found["m", "b", "mae_s"] == (None, 1)


def test_a_model_is_not_scored_on_a_slice_that_it_answered_only_part_of():
    found = measure(answer([100], "a", m=[110], partial=[100]), answer([100], "b", m=[140]))
    assert {part for model, part, _ in found if model == "partial"} == {"a"}


def test_arrivals_get_the_eta_benchmark_and_no_percentage_error():
    found = measure(answer([60, 200, 400, 700], "a", "arrival", m=[60, 200, 400, 0]))
    assert found["m", "all", "eta_accuracy_pct"] == (75, 4)
    assert found["m", "eta_bucket=10-15 min", "eta_accuracy_pct"] == (0, 1)
    assert ("m", "all", "mape") not in found
