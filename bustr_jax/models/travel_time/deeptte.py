"""DeepTTE (Wang et al., AAAI 2018), as section 6.2 of the BusTr paper adapts it.

Cells stand in for coordinates, and only the whole trip is timed, so there is no loss on its parts.
DeepTTE wants a point every few hundred metres: here a trip has one in each level-15 cell that it crosses.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from flax import nnx

from bustr_jax.data.encoding import (
    CELL_COLUMNS,
    Vocabulary,
    encode_cells,
    encode_context,
    learn_vocabularies,
    quantum_counts,
    row_totals,
    run_starts,
    values,
)
from bustr_jax.models.travel_time.model import Prediction, TrainingData
from bustr_jax.models.travel_time.neural import NeuralModel, Output, decaying_adam
from bustr_jax.nn.layers import Context, Dense, Embedding
from bustr_jax.training.batches import Batch, Examples
from schemas.config.training import DeepTTESettings

_POINTS = 20  # some 5 km; a longer trip has its points further apart
_ATTRIBUTE_SIZE, _CELL_SIZE, _LOCATION_SIZE, _RESIDUAL_LAYERS = 2, 4, 16, 3
# Metres, car seconds and stops: about what a point has, and about what a trip takes.
_POINT_UNITS = np.array([250, 45, 1], np.float32)
_TRIP_POINTS, _TRIP_S = 12.0, 500.0


class LSTM(nnx.Module):
    """Projects the inputs of all time steps at once, which `nnx.RNN` does one step at a time."""

    def __init__(self, inputs: int, size: int, random: np.random.Generator) -> None:
        self.size = size
        self.from_input, self.from_state = Dense(inputs, 4 * size, random), Dense(size, 4 * size, random)

    def __call__(self, sequence: jax.Array) -> jax.Array:
        def step(carried: tuple[jax.Array, jax.Array], given: jax.Array) -> tuple[tuple, jax.Array]:
            memory, state = carried
            write, forget, show, news = jnp.split(given + self.from_state(state), 4, axis=-1)
            memory = nnx.sigmoid(forget + 1) * memory + nnx.sigmoid(write) * jnp.tanh(news)
            state = nnx.sigmoid(show) * jnp.tanh(memory)
            return (memory, state), state

        blank = jnp.zeros((sequence.shape[1], self.size))
        return jax.lax.scan(step, (blank, blank), self.from_input(sequence))[1]


class Network(nnx.Module):
    def __init__(
        self, settings: DeepTTESettings, vocabularies: dict[str, Vocabulary], random: np.random.Generator
    ) -> None:
        size, amounts = settings.lstm_size, len(_POINT_UNITS)
        attributes = 3 * _ATTRIBUTE_SIZE + amounts
        self.kernel_size = settings.kernel_size
        self.context = Context(vocabularies, _ATTRIBUTE_SIZE, _ATTRIBUTE_SIZE, _ATTRIBUTE_SIZE, random)
        self.cells = nnx.List(
            Embedding(len(vocabularies[c]), _CELL_SIZE, random) for c in CELL_COLUMNS.values()
        )
        self.location = Dense(len(CELL_COLUMNS) * _CELL_SIZE, _LOCATION_SIZE, random)
        self.convolution = Dense(settings.kernel_size * _LOCATION_SIZE, settings.filters, random)
        self.lower = LSTM(settings.filters + amounts + attributes, size, random)
        self.upper = LSTM(size, size, random)
        self.attention = Dense(attributes, size, random)
        self.pooled = Dense(attributes + size, size, random)
        self.residuals = nnx.List(Dense(size, size, random, gain=0.5) for _ in range(_RESIDUAL_LAYERS))
        self.output = Dense(size, 1, random, gain=0.1, bias=1.0)

    def __call__(self, batch: Batch) -> Output:
        rows = batch.rows
        cells, amounts = rows["cells"].swapaxes(0, 1), rows["amounts"].swapaxes(0, 1)  # points first
        is_real = (jnp.arange(_POINTS)[:, None] < rows["points"])[..., None]
        attributes = jnp.concatenate([self.context(rows), amounts.sum(axis=0) / _TRIP_POINTS - 1], axis=-1)

        embedded = jnp.concatenate([embed(cells[..., at]) for at, embed in enumerate(self.cells)], axis=-1)
        located = jnp.tanh(self.location(embedded)) * is_real
        padded = jnp.pad(located, ((self.kernel_size - 1, 0), (0, 0), (0, 0)))
        windows = jnp.concatenate([padded[at : at + _POINTS] for at in range(self.kernel_size)], axis=-1)
        repeated = jnp.broadcast_to(attributes, (_POINTS, *attributes.shape))
        inputs = jnp.concatenate([nnx.elu(self.convolution(windows)), amounts, repeated], axis=-1)
        states = self.upper(self.lower(inputs))

        affinity = jnp.sum(states * jnp.tanh(self.attention(attributes)), axis=-1, keepdims=True)
        pooled = jnp.sum(states * nnx.softmax(affinity, axis=0, where=is_real), axis=0)
        hidden = nnx.leaky_relu(self.pooled(jnp.concatenate([attributes, pooled], axis=-1)))
        for layer in self.residuals:
            hidden += nnx.leaky_relu(layer(hidden))
        return Output(_TRIP_S * self.output(hidden)[:, 0])


def loss(network: Network, batch: Batch) -> jax.Array:
    return jnp.mean(jnp.abs(network(batch).seconds / batch.rows["duration_s"] - 1))


class DeepTTE(NeuralModel[DeepTTESettings]):
    settings_type = DeepTTESettings
    most_rows = 256

    @classmethod
    def fit(cls, lesson: TrainingData) -> Self:
        vocabularies = learn_vocabularies(lesson.train, ["pattern_id", *CELL_COLUMNS.values()])
        model = cls.untrained(lesson, lesson.settings.deeptte, vocabularies)
        model.learn(lesson, "final", loss, decaying_adam)
        return model

    def build(self, random: np.random.Generator) -> Network:
        return Network(self.settings, self.vocabularies, random)

    def encode(self, features: pa.Table) -> Examples:
        counts, length_m = quantum_counts(features), values(features, "quantum_length_m")
        enters = run_starts(counts, values(features, "quantum_cell_15"))
        runs, firsts = row_totals(counts, enters).astype(np.int64), np.flatnonzero(enters)
        row = np.repeat(np.arange(len(counts)), runs)
        run_in_row = np.arange(len(row)) - (np.cumsum(runs) - runs)[row]
        point = run_in_row * _POINTS // np.maximum(runs, _POINTS)[row]

        cells = np.zeros((len(counts), _POINTS, len(CELL_COLUMNS)), np.int32)
        cells[row, point] = encode_cells(features, self.vocabularies, firsts)
        car_s = length_m / values(features, "quantum_speed_mps")
        per_quantum = np.stack([length_m, car_s, values(features, "quantum_is_stop")], axis=-1)
        amounts = np.zeros((len(counts), _POINTS, len(_POINT_UNITS)), np.float32)
        np.add.at(amounts, (row, point), np.add.reduceat(per_quantum, firsts) / _POINT_UNITS)
        sequence = {"cells": cells, "amounts": amounts, "points": np.minimum(runs, _POINTS)}
        return Examples(encode_context(features, self.vocabularies) | sequence)

    def answer(self, features: pa.Table, tracked: bool) -> Prediction:
        return Prediction(self.forward(self.encode(features), self.most_rows).seconds.astype(float).clip(0))
