"""The network of `bustr_plus`: each quantum's usual time, scaled by what is known of it and its row."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bustr_jax.data.vocabulary import Vocabularies
from bustr_jax.models.travel_time.network import NetworkOutput, repeat_for_items, sum_by_row
from bustr_jax.nn.context import ContextEmbedding
from bustr_jax.nn.layers import Standardiser, make_embedding, make_linear
from bustr_jax.training.batches import Batch
from schemas.config.training import BusTrPlusSettings

PLACE_COLUMNS = ("quantum_place", "quantum_cell_15", "quantum_cell_12_5")

_HOUR_SIZE, _DAY_SIZE, _SUMMARY_SIZE = 4, 2, 12
_SLOWDOWN_UNIT = 0.25  # a log ratio that counts as large
# Where the spread starts: this many squared seconds for each second driven, and a share of the whole time.
_VARIANCE_S, _SHARED_SPREAD = 4.0, 0.08


class BusTrPlusNetwork(nnx.Module):
    """Two small networks, of the shingle and of each quantum, whose outputs scale the usual times.

    `sizes` has the width of each array of signals. The shingle's layers are stored under the names `trip_*`.
    """

    def __init__(
        self,
        settings: BusTrPlusSettings,
        vocabularies: Vocabularies,
        sizes: dict[str, int],
        random: np.random.Generator,
    ) -> None:
        embedded, width = settings.embedding_size, settings.hidden_size
        self.context = ContextEmbedding(
            vocabularies, random, route_size=embedded, hour_size=_HOUR_SIZE, day_size=_DAY_SIZE
        )
        self.places = nnx.List(
            make_embedding(len(vocabularies[name]), embedded, random) for name in PLACE_COLUMNS
        )
        self.trip_signals = Standardiser(
            sizes["shingle"] + sizes["weather"] + sizes["own"], may_be_missing=True
        )
        self.quantum_signals = Standardiser(sizes["quantum"])
        shingle_inputs = self.context.size + self.trip_signals.size + sizes["slowdowns"]
        quantum_inputs = _SUMMARY_SIZE + embedded + sizes["quantum"] + sizes["slowdowns"]
        self.trip_hidden = make_linear(shingle_inputs, width, random)
        self.trip_summary = make_linear(width, _SUMMARY_SIZE, random)
        self.quantum_hidden = make_linear(quantum_inputs, width, random)
        # Each gives a log factor and a log spread, and also sees its inputs directly: a straight line is
        # the safest guess outside the range of training.
        self.trip_output = make_linear(width + shingle_inputs, 2, random, gain=0)
        self.quantum_output = make_linear(width + sizes["slowdowns"], 2, random, gain=0.1)
        # The 10th, 50th and 90th percentile of log error over spread: untracked, then tracked.
        self.percentiles = nnx.Variable(jax.device_put(np.zeros((2, 3), np.float32)))

    def __call__(self, batch: Batch) -> NetworkOutput:
        shingle_hidden, shingle_output = self._run_shingle_layers(batch)
        quantum_output = self._run_quantum_layers(batch, shingle_hidden)
        log_factor = quantum_output[:, 0] + repeat_for_items(shingle_output[:, 0], batch)
        quantum_s = batch.items["usual_s"] * jnp.exp(log_factor)
        seconds = sum_by_row(quantum_s, batch)

        # Luck at each signal and stop averages out over a long shingle; the driver and the day do not.
        quantum_variance = _VARIANCE_S * jax.lax.stop_gradient(quantum_s) * jnp.exp(quantum_output[:, 1])
        total_s = jnp.maximum(jax.lax.stop_gradient(seconds), _VARIANCE_S)
        shared = _SHARED_SPREAD * jnp.exp(3 * shingle_output[:, 1])
        spread = jnp.sqrt(sum_by_row(quantum_variance, batch) / total_s**2 + shared**2)
        return NetworkOutput(seconds, quantum_s, spread)

    def _run_shingle_layers(self, batch: Batch) -> tuple[jax.Array, jax.Array]:
        """Compute each row's hidden layer, and its two outputs."""
        rows, usual_s, slowdowns = batch.rows, batch.items["usual_s"][:, None], batch.items["slowdowns"]
        # The row's usual time, and then its time under each kind of slowdown.
        totals_s = sum_by_row(jnp.concatenate([usual_s, usual_s * jnp.exp(slowdowns)], axis=-1), batch) + 1e-3
        overall = jnp.log(totals_s[:, 1:] / totals_s[:, :1]) / _SLOWDOWN_UNIT
        scaled = self.trip_signals(jnp.concatenate([rows["shingle"], rows["weather"], rows["own"]], axis=-1))
        inputs = jnp.concatenate([self.context(rows), scaled, overall], axis=-1)
        hidden = nnx.relu(self.trip_hidden(inputs))
        return hidden, 0.1 * self.trip_output(jnp.concatenate([hidden, inputs], axis=-1))

    def _run_quantum_layers(self, batch: Batch, shingle_hidden: jax.Array) -> jax.Array:
        """Compute each quantum's two outputs, from its own signals and a summary of its row."""
        items, slowdowns = batch.items, batch.items["slowdowns"]
        place = sum(embed(items["places"][:, at]) for at, embed in enumerate(self.places))
        summary = repeat_for_items(self.trip_summary(shingle_hidden), batch)
        inputs = [summary, place, self.quantum_signals(items["quantum"]), slowdowns / _SLOWDOWN_UNIT]
        hidden = nnx.relu(self.quantum_hidden(jnp.concatenate(inputs, axis=-1)))
        return self.quantum_output(jnp.concatenate([hidden, slowdowns], axis=-1))
