"""Networks that map one array to another, fitted by the common training loop."""

import logging
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.training.batches import Batch, Examples, Shuffled
from bustr_jax.training.loop import TrainSpec, train
from schemas.config.tasks import Fitting

log = logging.getLogger(__name__)

_CHECKS = 10
# Numbers in the inputs of one call: enough to hide its cost, few enough for a ConvLSTM's activations.
_NUMBERS_PER_CALL = 16_384


class Pairs(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray  # NaN where there is nothing to learn
    weights: np.ndarray | float = 1.0

    def rows(self) -> dict[str, np.ndarray]:
        weights = np.isfinite(self.targets) * self.weights
        arrays = {"inputs": self.inputs, "targets": np.nan_to_num(self.targets), "weights": weights}
        return {name: values.astype(np.float32) for name, values in arrays.items()}


class Method(NamedTuple):
    power: int  # of the error: 1 for MAE, 2 for MSE
    optimizer: Callable[[float], optax.GradientTransformation] = optax.adam


def fit_network(
    network: nnx.Module,
    name: str,
    parts: tuple[Pairs, Pairs],
    method: Method,
    settings: Fitting,
    data: PatternData,
) -> None:
    """`parts` are the training and validation examples. The weights that validate best stay."""
    rows, held_out = (part.rows() for part in parts)
    passes = math.ceil(settings.epochs * len(rows["inputs"]) / settings.batch_size)
    steps = min(passes, settings.max_steps)
    check_every = math.ceil(steps / _CHECKS)
    course = TrainSpec(
        phase=name,
        loss=_loss(method.power),
        optimizer=_optimizer(method.optimizer, settings.learning_rate),
        batches=Shuffled(Examples(rows), settings.batch_size, data.seed),
        score=lambda trained: _mean_error(apply(trained, held_out["inputs"]), held_out, method.power),
        steps=steps,
        check_every=check_every,
        patience=settings.patience,
        average_steps=check_every,  # small batches leave the latest weights noisy
    )
    curve = train(network, course, accelerator=data.accelerator, checkpoints=data.checkpoints)
    scores = " ".join(f"{point.validation_mape:.4g}" for point in curve)
    log.debug("%s on %s: %.0f s; validation loss %s", name, data.pattern.label, curve[-1].elapsed_s, scores)


def apply(network: nnx.Module, inputs: np.ndarray) -> np.ndarray:
    """Outputs for one row or more, in batches of one shape, so that a row's does not depend on the others."""
    size = math.ceil(_NUMBERS_PER_CALL / inputs[0].size)
    padded = np.zeros((math.ceil(len(inputs) / size), size, *inputs.shape[1:]), np.float32)
    padded.reshape(-1, *inputs.shape[1:])[: len(inputs)] = inputs
    graph, state = nnx.split(network)
    return np.concatenate([_forward(graph, state, batch) for batch in padded])[: len(inputs)].astype(float)


def fit_range(values: np.ndarray) -> np.ndarray:
    """The lowest value and the span of each feature on the last axis, for `scale_to_range`."""
    flat = values.reshape(-1, values.shape[-1])
    low, high = np.fmin.reduce(flat), np.fmax.reduce(flat)
    return np.stack([low, np.where(high > low, high - low, np.nan)])


def scale_to_range(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Min-max scaling. A feature that is missing, or that never varied in training, is 0."""
    return np.nan_to_num((values - fitted[0]) / fitted[1])


@jax.jit(static_argnums=0)
def _forward(graph: Any, state: Any, inputs: jax.Array) -> jax.Array:
    return nnx.merge(graph, state)(inputs)


def _mean_error(outputs: Any, rows: dict[str, Any], power: int) -> Any:
    return (rows["weights"] * abs(outputs - rows["targets"]) ** power).sum() / (rows["weights"].sum() + 1e-9)


# Both are cached because the loop compiles once for each loss and optimiser that it is given.
@cache
def _loss(power: int) -> Callable[[Any, Batch], jax.Array]:
    return lambda network, batch: _mean_error(network(batch.rows["inputs"]), batch.rows, power)


@cache
def _optimizer(kind: Callable[[float], Any], learning_rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), kind(learning_rate))
