import numpy as np
from flax import nnx
from scipy.special import expit

from bustr_jax.models.travel_time.upgrade import upgrade_weights
from bustr_jax.nn.lstm import Lstm

RANDOM = np.random.default_rng(0)
SHAPES = {
    "from_input-kernel": (2, 12),
    "from_input-bias": 12,
    "from_state-kernel": (3, 12),
    "from_state-bias": 12,
}
OLD = {f"lower-{name}-value": RANDOM.normal(size=shape).astype("f4") for name, shape in SHAPES.items()}


def test_the_first_deeptte_lstm_gives_the_same_states_as_an_lstm():
    sequence, (w, b, r, second_b) = RANDOM.normal(size=(20, 2)), OLD.values()
    h = c = np.zeros(3)
    for x in sequence:
        i, f, o, g = np.split(x @ w + b + h @ r + second_b, 4)
        c = expit(f + 1) * c + expit(i) * np.tanh(g)
        h = expit(o) * np.tanh(c)
    layer, weights = Lstm(2, 3, nnx.Rngs(0), cell_limit=None), upgrade_weights(OLD)
    layer.from_input.kernel[...] = weights.pop("lower-from_input-kernel-value")
    layer.from_input.bias[...] = weights.pop("lower-from_input-bias-value")
    layer.from_state.kernel[...] = weights.pop("lower-from_state-kernel-value")
    assert not weights
    np.testing.assert_allclose(layer(sequence)[-1], h, atol=1e-5)


def test_upgraded_weights_are_not_upgraded_again():
    upgraded = upgrade_weights(OLD | {"cells-0-table-value": np.ones((256, 4))})
    assert "cells-0-embedding-value" in upgraded
    np.testing.assert_equal(upgrade_weights(upgraded), upgraded)
