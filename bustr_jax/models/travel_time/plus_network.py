"""The network of `bustr_plus`: each quantum's usual time, scaled by what is known of it and of the trip."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bustr_jax.data.encoding import Vocabulary
from bustr_jax.models.travel_time.neural import Output, look_up, sum_by_row
from bustr_jax.nn.layers import Context, Dense, Embedding, Standardised
from bustr_jax.training.batches import Batch
from schemas.config.training import BusTrPlusSettings

PLACES = ("quantum_place", "quantum_cell_15", "quantum_cell_12_5")

_HOUR_SIZE, _DAY_SIZE, _TRIP_SIZE = 4, 2, 12
_SLOWDOWN_UNIT = 0.25  # a log ratio that counts as large
# Where the spread starts: this many squared seconds for each second driven, and a share of the whole trip.
_VARIANCE_S, _SHARED_SPREAD = 4.0, 0.08


class Network(nnx.Module):
    """`sizes` has the width of each array of signals."""

    def __init__(
        self,
        settings: BusTrPlusSettings,
        vocabularies: dict[str, Vocabulary],
        sizes: dict[str, int],
        random: np.random.Generator,
    ) -> None:
        embedded, width = settings.embedding_size, settings.hidden_size
        self.context = Context(vocabularies, embedded, _HOUR_SIZE, _DAY_SIZE, random)
        self.places = nnx.List(Embedding(len(vocabularies[name]), embedded, random) for name in PLACES)
        self.trip_signals = Standardised(sizes["trip"] + sizes["weather"] + sizes["own"], may_be_missing=True)
        self.quantum_signals = Standardised(sizes["quantum"])
        of_trip = embedded + _HOUR_SIZE + _DAY_SIZE + self.trip_signals.size + sizes["slowdowns"]
        of_quantum = _TRIP_SIZE + embedded + sizes["quantum"] + sizes["slowdowns"]
        self.trip_hidden = Dense(of_trip, width, random)
        self.trip_summary = Dense(width, _TRIP_SIZE, random)
        self.quantum_hidden = Dense(of_quantum, width, random)
        # Each gives a log factor and a log spread, and also sees its inputs directly: a straight line is
        # the safest guess outside the range of training.
        self.trip_output = Dense(width + of_trip, 2, random, gain=0)
        self.quantum_output = Dense(width + sizes["slowdowns"], 2, random, gain=0.1)
        # The 10th, 50th and 90th percentile of log error over spread: untracked, then tracked.
        self.percentiles = nnx.Variable(jax.device_put(np.zeros((2, 3), np.float32)))

    def __call__(self, batch: Batch) -> Output:
        rows, items = batch.rows, batch.items
        usual_s, slowdowns = items["usual_s"][:, None], items["slowdowns"]
        totals_s = sum_by_row(jnp.concatenate([usual_s, usual_s * jnp.exp(slowdowns)], axis=-1), batch) + 1e-3
        overall = jnp.log(totals_s[:, 1:] / totals_s[:, :1]) / _SLOWDOWN_UNIT
        signals = self.trip_signals(jnp.concatenate([rows["trip"], rows["weather"], rows["own"]], axis=-1))
        trip = jnp.concatenate([self.context(rows), signals, overall], axis=-1)
        trip_hidden = nnx.relu(self.trip_hidden(trip))
        trip_output = 0.1 * self.trip_output(jnp.concatenate([trip_hidden, trip], axis=-1))

        place = sum(embed(items["places"][:, at]) for at, embed in enumerate(self.places))
        summary = look_up(self.trip_summary(trip_hidden), batch.owner)
        quantum = [summary, place, self.quantum_signals(items["quantum"]), slowdowns / _SLOWDOWN_UNIT]
        hidden = nnx.relu(self.quantum_hidden(jnp.concatenate(quantum, axis=-1)))
        output = self.quantum_output(jnp.concatenate([hidden, slowdowns], axis=-1))
        quantum_s = items["usual_s"] * jnp.exp(output[:, 0] + look_up(trip_output[:, 0], batch.owner))
        seconds = sum_by_row(quantum_s, batch)

        # Luck at each signal and stop averages out over a long trip; the driver and the day do not.
        variance = sum_by_row(_VARIANCE_S * jax.lax.stop_gradient(quantum_s) * jnp.exp(output[:, 1]), batch)
        shared = _SHARED_SPREAD * jnp.exp(3 * trip_output[:, 1])
        spread = jnp.sqrt(
            variance / jnp.maximum(jax.lax.stop_gradient(seconds), _VARIANCE_S) ** 2 + shared**2
        )
        return Output(seconds, quantum_s, spread)
