"""Sections V-B and V-C: models of a journey's time, or of one of its waits, from when it begins."""

from functools import partial

import numpy as np

from bustr_jax.models.per_pattern.baselines import (
    Predictor,
    autoregress,
    choose_best,
    fit_dense,
    fit_linear,
    fit_nearest_neighbours,
    fit_svr,
    has_classic,
)
from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.observed import Durations
from bustr_jax.models.per_pattern.pcf.journeys import Riders
from bustr_jax.models.per_pattern.regression import Pairs
from bustr_transit.clock import DAY_S, HOUR_S
from schemas.config.tasks import Fitting

_HALF_WINDOWS_S = (900, 1800, HOUR_S, 2 * HOUR_S, 4 * HOUR_S)
_SERIES_STEP_S, _SERIES_LAGS = 1800, 2
_DENSE = Fitting(max_steps=600, batch_size=64, learning_rate=0.003)

# When riders set out and the seconds that they took, on the training days and on the validation days.
Past = tuple[Pairs, Pairs]


def predict_by_regressions(data: PatternData, past: Past, start_s: np.ndarray) -> dict[str, np.ndarray]:
    """Fit each regression baseline to past riders, and predict for riders who set out at `start_s`.

    The inputs are the day and the time, since the rest of Table II is the same for every rider of a journey.
    """
    train, validation = (Pairs(_encode_time(data, part.inputs), part.targets) for part in past)
    asked = _encode_time(data, start_s)
    as_columns = (
        Pairs(train.inputs, train.targets[:, None]),
        Pairs(validation.inputs, validation.targets[:, None]),
    )
    found = {"dense": fit_dense(as_columns, 1, _DENSE, data)(asked)[:, 0]}
    if has_classic():
        learners = {"linear": fit_linear, "svr": fit_svr, "knn": fit_nearest_neighbours}
        found |= {name: learn((train, validation), 1)(asked) for name, learn in learners.items()}
    return found


def fit_historical(data: PatternData, past: Past) -> Predictor:
    """Fit the mean of riders who set out near that time on that kind of day. Validation says how near."""
    return choose_best((partial(_fit_average, data, width_s) for width_s in _HALF_WINDOWS_S), past, 1)


def predict_by_time_series_s(usual_s: Predictor, past: Riders, test: Riders) -> np.ndarray:
    """Predict the historical average, plus ARIMA on how far from it recently ended journeys were."""

    def average_residuals_s(riders: Riders, ends_s: np.ndarray) -> np.ndarray:
        place, ended_s = np.zeros(len(riders.start_s), int), riders.start_s + riders.total_s
        ended = Durations.of(place, ended_s, riders.total_s - usual_s(riders.start_s), 1)
        return ended.means_s(ends_s.ravel(), _SERIES_STEP_S).reshape(ends_s.shape)

    series = average_residuals_s(past, np.arange(past.start_s.min(), past.start_s.max(), _SERIES_STEP_S))
    latest = average_residuals_s(test, test.start_s[:, None] - _SERIES_STEP_S * np.arange(_SERIES_LAGS)[::-1])
    steps = round(past.total_s.mean() / _SERIES_STEP_S + 0.5)
    return usual_s(test.start_s) + autoregress(series, latest, max(steps, 1))[:, -1]


def _encode_time(data: PatternData, start_s: np.ndarray) -> np.ndarray:
    """Encode the time of day as waves, which let even the linear model have peaks."""
    when = data.clock(start_s)
    harmonics = np.arange(1, 5)
    angles = 2 * np.pi * when.time_s[:, None] / DAY_S * harmonics
    return np.c_[np.sin(angles) / harmonics, np.cos(angles) / harmonics, when.is_weekend]


def _fit_average(data: PatternData, half_window_s: float, past: Pairs) -> Predictor:
    seen = data.clock(past.inputs)
    riders = Durations.of(seen.is_weekend.astype(int), seen.time_s, past.targets, 2)

    def predict(start_s: np.ndarray) -> np.ndarray:
        when = data.clock(start_s)
        means_s = riders.means_s(when.time_s + half_window_s, 2 * half_window_s)
        rows, kind = np.arange(len(start_s)), when.is_weekend.astype(int)
        alike_s, unlike_s = (
            means_s[rows, kind],
            np.nan_to_num(means_s[rows, 1 - kind], nan=past.targets.mean()),
        )
        return np.where(np.isnan(alike_s), unlike_s, alike_s)

    return predict
