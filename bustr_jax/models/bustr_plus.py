"""BusTr with more to go on, a percentage loss, and an interval."""

from functools import cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow as pa
from flax import nnx

from bustr_jax.model import Lesson, Prediction
from bustr_jax.models import signals
from bustr_jax.models.encoding import (
    UNKNOWN,
    Vocabulary,
    encode_context,
    learn_vocabularies,
    quantum_counts,
    sample,
    values,
)
from bustr_jax.models.layers import Context, Dense, Embedding
from bustr_jax.models.neural import NeuralModel, Output, look_up, sum_by_row
from bustr_jax.training.batches import Batch, Examples
from schemas.config.training import BusTrPlusSettings

_PLACES = ("quantum_place", "quantum_cell_15", "quantum_cell_12_5")
_LEVELS = (0.1, 0.5, 0.9)


class Network(nnx.Module):
    def __init__(
        self, settings: BusTrPlusSettings, vocabularies: dict[str, Vocabulary], random: np.random.Generator
    ) -> None:
        size, width = settings.embedding_size, settings.hidden_size
        self.context = Context(vocabularies, size, 4, 2, random)
        self.places = nnx.List(Embedding(len(vocabularies[name]), size, random) for name in _PLACES)
        self.trip = Dense(size + 6 + 18, size, random)
        self.hidden = Dense(2 * size + 12, width, random)
        self.output = Dense(width, 2, random, gain=0.1)
        self.scores = nnx.Variable(jnp.zeros(3))

    def __call__(self, batch: Batch) -> Output:
        rows, items = batch.rows, batch.items
        given = jnp.concatenate([rows["trip"], rows["own"]], axis=-1)
        trip = self.trip(
            jnp.concatenate([self.context(rows), jnp.nan_to_num(given), jnp.isnan(given)], axis=-1)
        )
        place = sum(embed(items["places"][:, at]) for at, embed in enumerate(self.places))
        inputs = jnp.concatenate([look_up(trip, batch.owner), place, items["signals"]], axis=-1)
        outputs = self.output(nnx.relu(self.hidden(inputs)))
        item_s = items["base_s"] * jnp.exp(outputs[:, 0])
        seconds = sum_by_row(item_s, batch) + 1e-3
        variance = sum_by_row(10 * jax.lax.stop_gradient(item_s) * jnp.exp(outputs[:, 1]), batch)
        return Output(seconds, item_s, jnp.sqrt(variance / jax.lax.stop_gradient(seconds) ** 2 + 1e-3))


def loss(network: Network, batch: Batch) -> jax.Array:
    output = network(batch)
    ratio = output.seconds / batch.rows["duration_s"]
    miss = jax.lax.stop_gradient(jnp.abs(jnp.log(ratio)))
    return jnp.mean(jnp.abs(ratio - 1) + 0.02 * (miss / output.spread + jnp.log(output.spread)))


def disguise(rate: float, batches: Batch, random: np.random.Generator) -> Batch:
    stack, size = batches.rows["route"].shape
    draw = random.random((stack, size + 1))
    batches.rows["route"][draw[:, :size] < rate] = UNKNOWN
    batches.items["places"][np.take_along_axis(draw < rate / 2, batches.owner, axis=1)] = UNKNOWN
    batches.rows["own"][random.random((stack, size)) < 0.6] = np.nan
    return batches


@cache
def optimizer(settings: BusTrPlusSettings, steps: int) -> optax.GradientTransformation:
    return optax.adamw(
        optax.cosine_decay_schedule(settings.learning_rate, steps, 0.1), weight_decay=settings.weight_decay
    )


class BusTrPlus(NeuralModel[BusTrPlusSettings]):
    settings_type = BusTrPlusSettings

    @classmethod
    def fit(cls, lesson: Lesson) -> Self:
        settings = lesson.settings.bustr_plus
        model = cls.untrained(lesson, settings, learn_vocabularies(lesson.train, ["pattern_id", *_PLACES]))
        model.learn(lesson, "final", loss, optimizer, partial(disguise, settings.novelty_rate))
        held_out = sample(lesson.validation, settings.validation_rows)
        output = model.forward(model.encode_question(held_out))
        scores = np.log(values(held_out, "duration_s") / output.seconds) / output.spread
        model.network.scores[...] = jnp.asarray(np.quantile(scores, _LEVELS))
        return model

    def build(self, random: np.random.Generator) -> Network:
        return Network(self.settings, self.vocabularies, random)

    def encode(self, features: pa.Table) -> Examples:
        counts, is_stop = quantum_counts(features), values(features, "quantum_is_stop")
        length_m = values(features, "quantum_length_m")
        is_first = np.zeros(len(is_stop), bool)
        is_first[np.cumsum(counts) - counts] = True
        shape = {
            "is_stop": is_stop,
            "length": length_m / 100,
            "first": is_first,
            "last": np.roll(is_first, -1),
        }
        rows = encode_context(features, self.vocabularies) | {
            "trip": signals.as_matrix(signals.trip_signals(features)) / 3,
            "own": signals.as_matrix(signals.own_signals(features)),
        }
        items = {
            "places": np.stack([self.vocabularies[n](values(features, n)) for n in _PLACES], axis=-1),
            "signals": signals.as_matrix(signals.quantum_signals(features) | shape),
            "base_s": 0.9 * length_m / values(features, "quantum_speed_mps") + np.float32(5) * is_stop,
        }
        return Examples(rows, items, counts)

    def encode_question(self, features: pa.Table) -> Examples:
        examples = self.encode(features)
        examples.rows["own"][:] = np.nan
        return examples

    def answer(self, features: pa.Table, tracked: bool) -> Prediction:
        output = self.forward(self.encode(features) if tracked else self.encode_question(features))
        seconds = output.seconds.astype(float)
        factors = np.exp(output.spread[:, None] * np.asarray(self.network.scores.get_value()))
        return Prediction(seconds, output.item_seconds.astype(float), seconds[:, None] * factors)
