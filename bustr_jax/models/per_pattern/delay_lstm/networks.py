"""Both networks map (query, visit, feature) to the change in delay at each of the stops ahead."""

import jax
import jax.numpy as jnp
from flax import nnx

from bustr_jax.models.per_pattern.delay_lstm.features import WEATHER_FEATURES
from bustr_jax.nn.lstm import Lstm
from schemas.config.tasks import DelayLstmSettings

# The RNN's sigmoid spans this many standard deviations of the change.
_RNN_RANGE = 20.0


class StopLstm(nnx.Module):
    """Section 4.4: one layer with ReLU."""

    def __init__(self, inputs: int, settings: DelayLstmSettings, rngs: nnx.Rngs) -> None:
        self.lstm = Lstm(inputs, settings.cells, rngs, activation=nnx.relu, peepholes=True)
        self.head = nnx.Linear(
            settings.cells, settings.stops_ahead, kernel_init=nnx.initializers.zeros, rngs=rngs
        )

    def __call__(self, visits: jax.Array) -> jax.Array:
        return self.head(self.lstm(visits.swapaxes(0, 1))[-1])


class WeatherRnn(nnx.Module):
    """Section 4.2: delay and weather at the last two stops, and weather alone at the next.

    The next stop's weather is still to come, so the latest reading stands in for it.
    """

    def __init__(self, settings: DelayLstmSettings, rngs: nnx.Rngs) -> None:
        self.inputs, self.hidden = 1 + len(WEATHER_FEATURES), 32
        self.step = nnx.Linear(self.inputs + self.hidden, self.hidden, rngs=rngs)
        self.branches = nnx.List(nnx.Linear(self.hidden, size, rngs=rngs) for size in (16, 32, 16))
        self.head = nnx.Linear(64, settings.stops_ahead, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, visits: jax.Array) -> jax.Array:
        previous, current = visits[:, -2, : self.inputs], visits[:, -1, : self.inputs]
        state, parts = jnp.zeros((len(visits), self.hidden)), []
        for inputs, branch in zip((previous, current, current.at[:, 0].set(0)), self.branches, strict=True):
            state = jnp.tanh(self.step(jnp.concatenate([inputs, state], axis=1)))
            parts.append(jnp.tanh(branch(state)))
        return _RNN_RANGE * (nnx.sigmoid(self.head(jnp.concatenate(parts, axis=1))) - 0.5)
