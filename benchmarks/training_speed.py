"""Time training, beside plain Flax and beside LightGBM, on a home that has shingles.

python -m benchmarks.training_speed --config FILE --home DIR
"""

import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow as pa
import typer
from flax import nnx

from benchmarks.ratio import Ratio
from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME, ConfigOption, HomeOption, make_run
from bustr_jax.catalog import import_model_class
from bustr_jax.data.columns import count_quanta, read_column, sample_rows
from bustr_jax.data.encoding import encode_cells, encode_context
from bustr_jax.data.shingles import open_newest_split
from bustr_jax.models.travel_time.bustr import BusTr, BusTrLoss, BusTrNetwork
from bustr_jax.models.travel_time.model import TrainingData
from bustr_jax.models.travel_time.neural import make_decaying_adam
from schemas.config.training import BusTrSettings
from schemas.run import Run

_BATCH = 200
_STEP_ROWS = 20_000
_ROUNDS, _ROUND_STEPS = 6, 250  # the quickest round counts; the first also compiles


def measure(run: Run) -> list[Ratio]:
    """Compare the speed of training with two baselines, on the run's newest split."""
    shingles, config = open_newest_split(run), run.config
    data = TrainingData(shingles.read_train(), shingles.read_validation(), config.training, config.seed)
    return [compare_steps(data), compare_with_lightgbm(data)]


def compare_steps(data: TrainingData) -> Ratio:
    """Compare BusTr's steps per second with those of a plain Flax loop over padded batches.

    Both times include making the batches. Only ours includes input ablation and a small validation.
    """
    rows = sample_rows(data.train, _STEP_ROWS)
    settings = BusTrSettings(
        batch_size=_BATCH, steps=_ROUNDS * _ROUND_STEPS, check_every=_ROUND_STEPS, patience=0
    )
    model = BusTr.initialise(data, settings, BusTr.collect_vocabularies(rows, settings))
    plain_s = _time_plain_step(model, rows)
    short = replace(data, train=rows, validation=rows.slice(0, 1))
    model.fit_weights(short, model.make_objective(short, BusTrLoss("squared")))
    ours_s = np.diff([point.elapsed_s for point in model.curve]).min() / _ROUND_STEPS
    return Ratio("BusTr training, beside plain padded Flax", 1 / ours_s, 1 / plain_s, "steps/s", at_least=3)


def compare_with_lightgbm(data: TrainingData) -> Ratio:
    """Compare how soon `bustr_plus` and LightGBM reach LightGBM's best validation error.

    Both start from Arrow rows, so encoding and compiling count, and both score the same validation rows.
    """
    data = replace(data, validation=sample_rows(data.validation, data.settings.bustr_plus.validation_rows))
    trees_s, trees_mape = min(_time_fit("lightgbm", data), key=lambda point: point[1])
    ours_s = min((s for s, mape in _time_fit("bustr_plus", data) if mape <= trees_mape), default=np.inf)
    work = f"`bustr_plus` to LightGBM's best validation MAPE, {trees_mape:.2f}%"
    return Ratio(work, ours_s, trees_s, "s", at_most=1)


def _time_fit(name: str, data: TrainingData) -> list[tuple[float, float]]:
    """Fit a model and list (seconds, MAPE). Work outside the curve is charged as if it came first."""
    model = import_model_class(name)
    started = time.perf_counter()
    curve = model.fit(data).curve
    outside_s = time.perf_counter() - started - curve[-1].elapsed_s
    return [(outside_s + point.elapsed_s, point.validation_mape) for point in curve]


def _predict_padded(network: BusTrNetwork, batch: dict[str, jax.Array]) -> jax.Array:
    context = network.context(batch)[:, None].repeat(batch["stops"].shape[1], axis=1)
    stop_s, road_s = network.time_items(context, batch)
    return jnp.sum(batch["stops"] * stop_s + road_s[..., 0], axis=1)


def _time_plain_step(model: BusTr, rows: pa.Table) -> float:
    """Time the plain loop. It calls `jax.jit` on split state, which is quicker than `nnx.jit`."""
    padded = _pad(model, rows)
    first = {name: column[:_BATCH] for name, column in padded.items()}
    expected = model.predict(rows.slice(0, _BATCH)).seconds
    np.testing.assert_allclose(jax.jit(_predict_padded)(model.network, first), expected, rtol=1e-4)
    graph, params = nnx.split(model.network)
    optimizer = make_decaying_adam(model.settings, _ROUNDS * _ROUND_STEPS)

    def loss(params: Any, batch: dict[str, jax.Array]) -> jax.Array:
        return jnp.mean(((_predict_padded(nnx.merge(graph, params), batch) - batch["duration_s"]) / 60) ** 2)

    @jax.jit
    def step(params: Any, moments: Any, batch: dict[str, jax.Array]) -> tuple[Any, Any]:
        updates, moments = optimizer.update(jax.grad(loss)(params, batch), moments)
        return optax.apply_updates(params, updates), moments

    state, random, rounds_s = (params, optimizer.init(params)), np.random.default_rng(0), []
    for _ in range(_ROUNDS):
        started = time.perf_counter()
        for chosen in random.integers(len(rows), size=(_ROUND_STEPS, _BATCH)):
            state = step(*state, {name: column[chosen] for name, column in padded.items()})
        jax.block_until_ready(state)
        rounds_s.append(time.perf_counter() - started)
    return min(rounds_s) / _ROUND_STEPS


def _pad(model: BusTr, rows: pa.Table) -> dict[str, np.ndarray]:
    counts, length_m = count_quanta(rows), read_column(rows, "quantum_length_m")
    is_real = np.arange(counts.max()) < counts[:, None]
    quanta = {
        "cells": encode_cells(rows, model.vocabularies, np.arange(len(length_m))),
        "stops": read_column(rows, "quantum_is_stop").astype(np.float32),
        "length_m": length_m[:, None],
        "car_s": (length_m / read_column(rows, "quantum_speed_mps"))[:, None],
    }
    padded = encode_context(rows, model.vocabularies) | {
        "duration_s": read_column(rows, "duration_s").astype("f4")
    }
    for name, flat in quanta.items():
        padded[name] = np.zeros((*is_real.shape, *flat.shape[1:]), flat.dtype)
        padded[name][is_real] = flat
    return padded


def main(config: ConfigOption = DEFAULT_CONFIG, home: HomeOption = DEFAULT_HOME) -> None:
    """Print the ratios as rows of a Markdown table."""
    print(*measure(make_run(config, home)), sep="\n")


if __name__ == "__main__":
    typer.run(main)
