from dataclasses import replace

import numpy as np
import pytest

from bustr_jax.evaluation.ageing import choose_older_models
from bustr_jax.evaluation.bootstrap import Bootstrap
from bustr_jax.evaluation.promotion import PromotionCheck, choose_candidate
from bustr_jax.registry import Registry
from schemas.config.evaluation import Evaluation
from schemas.run import Home
from schemas.weeks import shift_week
from tests.bustr_jax.village import split_for, store_model

NOISE = np.tile([-1.0, 1.0], 50)  # a mean of 0, give or take 0.2


@pytest.fixture
def registry(tmp_path):
    registry = Registry(Home(tmp_path))
    registry.promote(store_model(registry, "2024-W04"), 0)
    return registry


def judge(registry, errors, week="2024-W05", is_outdated=False, **settings):
    rules = Evaluation(resamples=200, **settings)
    others = {"car_time": 30, "linear": 20, "historical": 16, "incumbent": 15}
    errors = {name: np.full(len(errors), mape) for name, mape in others.items()} | {"bustr": errors}
    check = PromotionCheck.of(registry, split_for(week), store_model(registry, week))
    return replace(check, is_outdated=is_outdated).judge(
        Bootstrap(errors, np.arange(len(errors["bustr"])), rules), rules
    )


@pytest.mark.parametrize(
    ("errors", "outcome", "reason"),
    [
        (14 + NOISE, "promoted", "beats every baseline and the model in use"),
        (15 + NOISE, "promoted", "no worse than the model in use"),
        (15 + 3 * NOISE, "turned_down", "may be worse than the model in use"),
        (15.1 + NOISE / 10, "turned_down", "is worse than the model in use: +0.10"),
        (np.full(5, 1.0), "turned_down", "too few trajectories"),
    ],
)
def test_a_candidate_must_be_shown_no_worse_than_the_incumbent(registry, errors, outcome, reason):
    verdict = judge(registry, errors)
    assert verdict.outcome == outcome
    assert reason in verdict.reason


def test_an_incumbent_that_knows_retired_segments_is_replaced_without_a_contest(registry):
    verdict = judge(registry, 15.1 + NOISE / 10, is_outdated=True)
    assert verdict.outcome == "promoted" and "cut again" in verdict.reason


def test_a_first_model_must_clearly_beat_every_baseline(tmp_path):
    verdict = judge(Registry(Home(tmp_path)), 15.9 + NOISE)
    assert verdict.outcome == "turned_down"
    assert [(c.against, c.passed) for c in verdict.comparisons] == [
        ("car_time", True),
        ("linear", True),
        ("historical", False),
    ]


def test_promotion_can_be_left_to_a_person(registry):
    assert judge(registry, 10 + NOISE, promote=False).outcome == "held"


def test_a_rollback_stands_until_a_later_week(registry):
    registry.promote(store_model(registry, "2024-W05", "bustr_plus"), 1)
    registry.roll_back()
    assert [judge(registry, 10 + NOISE, week).outcome for week in ("2024-W05", "2024-W06")] == [
        "held",
        "promoted",
    ]


def test_the_validation_days_pick_the_candidate(registry):
    mapes = {"linear": (9, 9), "bustr": (12, 1), "bustr_plus": (11, 20)}
    models = [
        store_model(registry, "2024-W05", name, figures={"validation_mape": validation, "test_mape": test})
        for name, (validation, test) in mapes.items()
    ]
    assert choose_candidate(models, Evaluation()).name == "bustr_plus"
    assert choose_candidate(models, Evaluation(candidate="bustr")).name == "bustr"
    assert choose_candidate(models[:1], Evaluation()) is None


def test_ageing_scores_a_few_older_models_however_many_are_stored(registry):
    stored = [store_model(registry, shift_week("2024-W03", weeks)) for weeks in range(32)]
    older_models = choose_older_models(stored[30], stored, Evaluation().ageing_weeks)
    assert list(older_models) == [1, 2, 3, 4, 6, 9, 13, 26, 30]
    assert older_models[9].week == "2024-W24"
