"""BusTr, as in sections 4 and 5 of Barnes et al., KDD 2020.

A unit's hidden layer sees only the trip's context and the quantum's cells. So the quanta that follow each
other in one level-15 cell form one item, which computes that layer once. Each quantum keeps its own output.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from flax import nnx

from bustr_jax.data.encoding import (
    CELL_COLUMNS,
    UNKNOWN,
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
from bustr_jax.models.travel_time.neural import NeuralModel, Output, decaying_adam, look_up, sum_by_row
from bustr_jax.nn.layers import Context, Dense, Embedding
from bustr_jax.training.batches import Batch, Examples
from schemas.config.training import BusTrSettings

# A level-15 cell is about 280 m across, and a segment at most about 100 m long.
_ROADS_PER_ITEM = 4
# Outputs are in these units, so that all are near 1 and one learning rate suits them.
_STOP_S = 20.0
_PACE_S_PER_M = 0.15


class Network(nnx.Module):
    def __init__(
        self, settings: BusTrSettings, vocabularies: dict[str, Vocabulary], random: np.random.Generator
    ) -> None:
        self.numbers_as_inputs = settings.numbers_as_inputs
        sizes = (settings.route_size, settings.hour_size, settings.day_size)
        self.context = Context(vocabularies, *sizes, random)
        self.cells = nnx.List(
            Embedding(len(vocabularies[column]), settings.spatial_size, random)
            for column in CELL_COLUMNS.values()
        )
        inputs = settings.spatial_size + sum(sizes) + 2 * settings.numbers_as_inputs
        self.hidden = Dense(inputs, settings.hidden_size, random, bias=0.1)
        # A stop's time, alpha and beta. They start positive: a unit that is clipped to 0 cannot learn.
        self.output = Dense(settings.hidden_size, 3, random, gain=0.1, bias=0.4)

    def __call__(self, batch: Batch) -> Output:
        stop_s, road_s = self.units(look_up(self.context(batch.rows), batch.owner), batch.items)
        seconds = sum_by_row(batch.items["stops"] * stop_s + road_s.sum(axis=-1), batch)
        return Output(seconds, jnp.concatenate([road_s, stop_s[:, None]], axis=-1))

    def units(self, context: jax.Array, items: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The time at each of an item's stops, and on each of its pieces of road."""
        length_m, car_s = items["length_m"], items["car_s"]
        inputs = [sum(embed(items["cells"][..., level]) for level, embed in enumerate(self.cells)), context]
        if self.numbers_as_inputs:
            inputs += [length_m / 100, _PACE_S_PER_M * length_m / jnp.maximum(car_s, 1e-3)]
        outputs = self.output(nnx.relu(self.hidden(jnp.concatenate(inputs, axis=-1))))
        stop, alpha, beta = outputs[..., 0], outputs[..., 1:2], outputs[..., 2:]
        if self.numbers_as_inputs:
            return nnx.relu(_STOP_S * stop), nnx.relu(_STOP_S * alpha) * (length_m > 0)
        return nnx.relu(_STOP_S * stop), nnx.relu(alpha * car_s + beta * _PACE_S_PER_M * length_m)


@dataclass(frozen=True)
class Loss:
    """The mean error, plus each level's weight times the absolute sum of its embeddings."""

    kind: str
    l1_weights: tuple[float, ...] = ()

    def __call__(self, network: Network, batch: Batch) -> jax.Array:
        duration_s = batch.rows["duration_s"]
        error_s = network(batch).seconds - duration_s
        # Squared minutes, or twentieths: their gradients are alike, so one L1 weight suits both.
        loss = jnp.mean((error_s / 60) ** 2 if self.kind == "squared" else 20 * jnp.abs(error_s) / duration_s)
        for weight, cells in zip(self.l1_weights, network.cells, strict=False):
            loss += weight * jnp.sum(jnp.abs(cells.table[...]))
        return loss


def ablate(rates: tuple[float, ...], batches: Batch, random: np.random.Generator) -> Batch:
    """Spatial input ablation: with each level's rate, a trip loses its route and cells that fine or finer."""
    stack, size = batches.rows["route"].shape
    lost = random.choice(len(rates) + 1, (stack, size + 1), p=[max(0, 1 - sum(rates)), *rates])
    is_kept = (np.arange(len(rates)) >= lost[..., None]).reshape(-1, len(rates))
    batches.rows["route"][lost[:, :size] > 0] = UNKNOWN
    batches.items["cells"] *= is_kept.take(batches.owner + (size + 1) * np.arange(stack)[:, None], axis=0)
    return batches


class BusTr(NeuralModel[BusTrSettings]):
    settings_type = BusTrSettings

    @classmethod
    def fit(cls, lesson: TrainingData) -> Self:
        settings = lesson.settings.bustr
        vocabularies = cls.vocabularies_of(lesson.train, settings)
        disguise = partial(ablate, settings.ablation_rates)
        model = cls.untrained(lesson, settings, vocabularies)
        if settings.l1_weight and settings.spatial_size and settings.cell_levels:
            penalised = Loss(settings.loss, model.l1_weights())
            model.learn(lesson, "selection", penalised, decaying_adam, disguise, keep_best=False)
            curve = model.curve
            model = cls.untrained(lesson, settings, vocabularies | model.selected_cells())
            model.curve = curve
        model.learn(lesson, "final", Loss(settings.loss), decaying_adam, disguise)
        return model

    @staticmethod
    def vocabularies_of(shingles: pa.Table, settings: BusTrSettings) -> dict[str, Vocabulary]:
        used = [CELL_COLUMNS[level] for level in settings.cell_levels]
        unused = {column: Vocabulary([]) for column in CELL_COLUMNS.values()}
        return unused | learn_vocabularies(shingles, ["pattern_id", *used])

    def l1_weights(self) -> tuple[float, ...]:
        """The paper's, each over the size of its table: the penalty is on a level's mean embedding."""
        weight, base, size = self.settings.l1_weight, self.settings.l1_base, self.settings.spatial_size
        sizes = {level: size * len(self.vocabularies[column]) for level, column in CELL_COLUMNS.items()}
        return tuple(weight * base ** float(level) / entries for level, entries in sizes.items())

    def selected_cells(self) -> dict[str, Vocabulary]:
        selected = {}
        for column, cells in zip(CELL_COLUMNS.values(), self.network.cells, strict=True):
            keys = np.array(self.vocabularies[column].keys, np.int64)
            norms = np.linalg.norm(np.asarray(cells.table[...])[self.vocabularies[column](keys)], axis=1)
            selected[column] = Vocabulary(keys[norms > self.settings.selection_threshold].tolist())
        return selected

    def build(self, random: np.random.Generator) -> Network:
        return Network(self.settings, self.vocabularies, random)

    def encode(self, features: pa.Table) -> Examples:
        return self._encode(features)[0]

    def answer(self, features: pa.Table, tracked: bool) -> Prediction:
        examples, slots = self._encode(features)
        output = self.forward(examples)
        return Prediction(output.seconds.astype(float), output.item_seconds.ravel()[slots].astype(float))

    def _encode(self, features: pa.Table) -> tuple[Examples, np.ndarray]:
        """Also each quantum's slot: an item has one for each piece of road, and a last for its stops."""
        counts, is_stop = quantum_counts(features), values(features, "quantum_is_stop")
        if self.settings.numbers_as_inputs:  # then no two quanta have the same hidden layer
            width, opens, column = 1, np.ones(len(is_stop), bool), is_stop.astype(int)
        else:
            width = _ROADS_PER_ITEM
            opens, column = _fill_items(run_starts(counts, values(features, "quantum_cell_15")), is_stop)
        item, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
        slots = item * (width + 1) + column

        def in_slots(per_quantum: np.ndarray) -> np.ndarray:
            table = np.zeros((len(firsts), width + 1), np.float32)
            table.ravel()[slots] = per_quantum
            return np.ascontiguousarray(table[:, :width])

        length_m = values(features, "quantum_length_m")
        speed_mps = values(features, "quantum_speed_mps") if self.settings.use_traffic else 1 / _PACE_S_PER_M
        items = {
            "cells": encode_cells(features, self.vocabularies, firsts),
            "stops": np.add.reduceat(is_stop, firsts, dtype=np.float32),
            "length_m": in_slots(length_m),
            "car_s": in_slots(length_m / speed_mps),
        }
        rows = encode_context(features, self.vocabularies)
        return Examples(rows, items, row_totals(counts, opens).astype(np.int64)), slots


def _fill_items(enters_cell: np.ndarray, is_stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each quantum opens an item, as it does in a new cell or when the last is full, and its slot."""
    roads_before = np.cumsum(~is_stop) - ~is_stop
    in_cell = roads_before - np.maximum.accumulate(roads_before * enters_cell)
    column = in_cell % _ROADS_PER_ITEM
    overflows = ~is_stop & (column == 0) & (in_cell > 0)
    return enters_cell | overflows, np.where(is_stop, _ROADS_PER_ITEM, column)
