from types import SimpleNamespace

import numpy as np
import pytest
from flax import nnx
from scipy.special import expit

from bustr_jax.models.per_pattern.convlstm.model import ConvLstm
from bustr_jax.models.per_pattern.convlstm.trend import find_outliers, fit_trend
from bustr_jax.models.per_pattern.observed import Durations
from bustr_jax.nn.lstm import Lstm
from bustr_transit.clock import Clock
from schemas.config.tasks import ConvLstmSettings

RUNNING_S = np.array([80.0, 90, 100, 110, 120, 1000])


def test_outliers_are_judged_against_their_own_link():
    # The first link's median is 105 and its MAD 15, so the limit is 5 x 1.4826 x 15 = 111 s either way.
    link, running_s = np.repeat([0, 1], 6), np.r_[RUNNING_S, 900, 950, 1000, 1000, 1050, 1100]
    assert np.flatnonzero(find_outliers(link, running_s)).tolist() == [5]


def test_detrending_centres_and_scales_without_the_outlier():
    model = ConvLstm.__new__(ConvLstm)
    model.settings, model.data = ConvLstmSettings(), SimpleNamespace(clock=Clock)
    model.trend_s, model.spread_s = fit_trend(np.zeros(6, int), Clock(np.full(6, 100.0)), RUNNING_S, 1)
    # Without the 1000 the mean is 100 and the deviation is the root of 200. Step 1 begins at 900 s.
    times = Durations.of(np.zeros(3, int), np.array([899.0, 900, 1799]), np.array([90.0, 120, 140]), 1)
    deviations = model.detrend(times, np.arange(3))[:, 0]
    assert deviations == pytest.approx([-0.70711, 2.12132, np.nan], abs=1e-5, nan_ok=True)


@pytest.mark.slow
def test_the_layer_is_equation_2():
    random = np.random.default_rng(0)
    layer = Lstm(1, 1, nnx.Rngs(0), kernel=3, peepholes=True)
    layer.peepholes[...] = peep = random.normal(size=(3, 1)).astype(np.float32)
    w, r = np.array(layer.from_input.kernel[...]).T, np.array(layer.from_state.kernel[...]).T
    steps = random.normal(size=(2, 5))
    h = c = np.zeros(5)
    for x in steps:
        i, f, g, o = (np.correlate(x, w[n], "same") + np.correlate(h, r[n], "same") for n in range(4))
        c = expit(f + peep[1] * c + 1) * c + expit(i + peep[0] * c) * np.tanh(g)
        h = expit(o + peep[2] * c) * np.tanh(c)
    assert np.array(layer(steps[..., None]))[-1, :, 0] == pytest.approx(h, abs=1e-5)
