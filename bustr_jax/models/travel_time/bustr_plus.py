"""BusTr with more to go on, a percentage loss, and an interval."""

from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow as pa

from bustr_jax.data.encoding import (
    UNKNOWN,
    encode_context,
    encode_labelled,
    learn_vocabularies,
    quantum_counts,
    sample,
    values,
)
from bustr_jax.models.travel_time import signals
from bustr_jax.models.travel_time.model import Prediction, TrainingData
from bustr_jax.models.travel_time.neural import NeuralModel, look_up
from bustr_jax.models.travel_time.plus_network import PLACES, Network
from bustr_jax.training.batches import Batch, Examples
from schemas.config.training import BusTrPlusSettings
from schemas.tables.shingles import FEATURES

_PERCENTILES = (0.1, 0.5, 0.9)
_STANDARDISING_ROWS = 5000
# The fleet's time on a segment includes its stops, so some of it is handed back to them to start with.
_ROAD_SHARE, _STOP_S = 0.85, 5.0
# How often training hides the bus's own progress, and the weather. Either may be unknown in use.
_UNTRACKED_RATE, _NO_WEATHER_RATE = 0.6, 0.3
_STORM_LOG_FACTORS = (0.15, 0.7)  # from beyond an ordinary bad day to twice the usual time
# A miss smaller than this share counts by its square, which steadies the gradient.
_SMOOTHING = 0.1
_SPREAD_WEIGHT = 0.02  # the interval should not take over the layers that it shares


def loss(network: Network, batch: Batch) -> jax.Array:
    """The percentage error, and the Laplace likelihood of the log error under the spread."""
    batch = _in_storms(batch)
    output = network(batch)
    ratio = output.seconds / batch.rows["duration_s"]
    miss = jax.lax.stop_gradient(jnp.abs(jnp.log(ratio + 1e-3)))
    surprise = miss / output.spread + jnp.log(output.spread)
    return jnp.mean(jnp.hypot(ratio - 1, _SMOOTHING) + _SPREAD_WEIGHT * surprise)


def _in_storms(batch: Batch) -> Batch:
    """As if every bus that day had taken `storm` times as long. Training days seldom hold a real one.

    The city's slowdown shows all of it. A cell's or a segment's is shrunk toward the usual, so it shows
    as much as it has recent traversals for.
    """
    storm, seen = batch.rows["storm"], batch.items["seen"]
    none = jnp.zeros_like(seen)
    shown = jnp.stack([none + 1, none + 0.8, seen, seen / 2, none, none], axis=-1)
    slowdowns = batch.items["slowdowns"] + jnp.log1p((look_up(storm, batch.owner)[:, None] - 1) * shown)
    rows = batch.rows | {"duration_s": batch.rows["duration_s"] * storm}
    return Batch(rows, batch.items | {"slowdowns": slowdowns}, batch.owner)


def disguise(settings: BusTrPlusSettings, batches: Batch, random: np.random.Generator) -> Batch:
    """Show some trips as on a new route, in a new area too, untracked, without weather, or in a storm."""
    rows, (stack, size) = batches.rows, batches.rows["route"].shape
    novelty = random.random((stack, size + 1))
    rows["route"][novelty[:, :size] < settings.novelty_rate] = UNKNOWN
    is_new_area = np.take_along_axis(novelty < settings.novelty_rate / 2, batches.owner, axis=1)
    batches.items["places"][is_new_area] = UNKNOWN
    rows["own"][random.random((stack, size)) < _UNTRACKED_RATE] = np.nan
    rows["weather"][random.random((stack, size)) < _NO_WEATHER_RATE] = np.nan
    is_stormy = random.random((stack, size)) < settings.storm_rate
    rows["storm"] = np.exp(is_stormy * random.uniform(*_STORM_LOG_FACTORS, (stack, size)), dtype=np.float32)
    return batches


@cache  # the same object again, so that the loop need not compile again
def optimizer(settings: BusTrPlusSettings, steps: int) -> optax.GradientTransformation:
    def are_embeddings(params: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: "table" in jax.tree_util.keystr(path), params)

    return optax.chain(
        optax.scale_by_adam(),
        optax.add_decayed_weights(settings.weight_decay),
        optax.add_decayed_weights(settings.embedding_decay, are_embeddings),
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(settings.learning_rate, steps, alpha=0.1)),
    )


class BusTrPlus(NeuralModel[BusTrPlusSettings]):
    settings_type = BusTrPlusSettings

    @classmethod
    def fit(cls, lesson: TrainingData) -> Self:
        settings = lesson.settings.bustr_plus
        model = cls.untrained(lesson, settings, learn_vocabularies(lesson.train, ["pattern_id", *PLACES]))
        model._standardise(sample(lesson.train, _STANDARDISING_ROWS))
        model.learn(lesson, "final", loss, optimizer, partial(disguise, settings))
        model._calibrate(sample(lesson.validation, settings.validation_rows))
        return model

    def build(self, random: np.random.Generator) -> Network:
        blank = self.encode(FEATURES.empty())
        sizes = {name: array.shape[-1] for name, array in (blank.rows | blank.items).items()}
        return Network(self.settings, self.vocabularies, sizes, random)

    def encode(self, features: pa.Table) -> Examples:
        is_stop, length_m = values(features, "quantum_is_stop"), values(features, "quantum_length_m")
        quantum = signals.quantum_signals(features) | {"is_stop": is_stop, "length": length_m / 100}
        weight = values(features, "quantum_speed_weight")
        rows = encode_context(features, self.vocabularies) | {
            "trip": signals.as_matrix(signals.trip_signals(features)),
            "weather": signals.as_matrix(signals.weather_signals(features)),
            "own": signals.as_matrix(signals.own_signals(features)),
        }
        usual_s = _ROAD_SHARE * length_m / values(features, "quantum_usual_speed_mps")
        items = {
            "places": np.stack([self.vocabularies[name](values(features, name)) for name in PLACES], axis=-1),
            "quantum": signals.as_matrix(quantum),
            "slowdowns": signals.as_matrix(signals.slowdowns(features)),
            "usual_s": usual_s + np.float32(_STOP_S) * is_stop,
            "seen": np.maximum(weight / (weight + 2), quantum["is_supplied"]),
        }
        return Examples(rows, items, quantum_counts(features))

    def encode_question(self, features: pa.Table) -> Examples:
        examples = self.encode(features)
        examples.rows["own"][:] = np.nan
        return examples

    def answer(self, features: pa.Table, tracked: bool) -> Prediction:
        output = self.forward(self.encode(features) if tracked else self.encode_question(features))
        seconds, percentiles = output.seconds.astype(float), np.asarray(self.network.percentiles.get_value())
        factors = np.exp(output.spread[:, None] * percentiles[int(tracked)])
        return Prediction(seconds, output.item_seconds.astype(float), seconds[:, None] * factors)

    def _standardise(self, shingles: pa.Table) -> None:
        examples = self.encode(shingles)
        stack = examples.pack(np.arange(len(examples))[None], int(examples.ends[-1]))
        rows = disguise(self.settings, stack, np.random.default_rng(0)).rows
        self.network.trip_signals.adapt(
            np.concatenate([rows[n][0] for n in ("trip", "weather", "own")], axis=1)
        )
        self.network.quantum_signals.adapt(examples.items["quantum"])

    def _calibrate(self, shingles: pa.Table) -> None:
        """Split conformal prediction: the percentiles of the errors on days that training did not see."""
        examples = encode_labelled(shingles, self.encode)
        duration_s = examples.rows.pop("duration_s")
        tracked = self.forward(examples)
        examples.rows["own"][:] = np.nan
        errors = [np.log(duration_s / o.seconds) / o.spread for o in (self.forward(examples), tracked)]
        percentiles = np.quantile(errors, _PERCENTILES, axis=1).T
        self.network.percentiles.set_value(jax.device_put(percentiles.astype(np.float32)))
