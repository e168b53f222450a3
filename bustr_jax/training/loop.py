"""The training loop. It knows nothing of buses: any NNX module, loss, optimiser and batches will do."""

import logging
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from bustr_jax.models.travel_time.model import CurvePoint
from bustr_jax.training import devices
from bustr_jax.training.checkpoints import load_checkpoint, save_checkpoint, to_host, with_keys
from schemas.errors import ConfigError

log = logging.getLogger(__name__)

# Enough steps to hide the cost of a call, and few enough that their batches take little memory.
_STEPS_PER_DISPATCH = 25
_CHECKPOINT_EVERY_S = 30.0
_LOG_EVERY_S = 10.0


class DivergedError(ConfigError):
    """The loss is no longer a number."""


@dataclass(frozen=True)
class TrainSpec:
    """One run of the loop. A later course with an equal `loss` and `optimizer` reuses the compiled steps."""

    phase: str  # names it in the learning curve, the log and the checkpoints
    loss: Callable[[Any, Any], jax.Array]  # (network, batch)
    optimizer: optax.GradientTransformation
    batches: Callable[[int, int], Any]  # (first step, count) -> NumPy arrays shaped (count, batch, ...)
    score: Callable[[Any], float]  # of the network in evaluation mode, on validation data; lower is better
    steps: int
    check_every: int
    patience: int = 0  # checks without a new best before it stops; 0 never does
    average_steps: int = 0  # score and keep a moving average of the weights over about this many steps
    keep_best: bool = True  # or else the last


class _State(NamedTuple):
    step: Any
    params: Any
    rest: Any  # batch statistics, random keys and constants
    moments: Any
    average: Any


class _Progress(NamedTuple):
    """All that a resumed run needs, on the host."""

    state: _State
    kept: Any  # (params, rest)
    checks: np.ndarray  # a line per check: step, elapsed seconds, loss, score; NaN until it is made


def train(
    network: nnx.Module, course: TrainSpec, *, accelerator: str = "cpu", checkpoints: Path | None = None
) -> list[CurvePoint]:
    """Leave the best weights in `network`, in evaluation mode, and return the learning curve."""
    mesh = devices.find_mesh(accelerator)
    network.train()
    graph, params, rest = nnx.graphdef(network), *_weights(network)
    network.eval()
    folder = checkpoints / course.phase if checkpoints else None
    progress = _start(params, rest, course)
    if folder:
        progress = load_checkpoint(folder, progress)
    curve = [CurvePoint(course.phase, int(c[0]), *c[1:]) for c in progress.checks.tolist() if c[0] > 0]
    if curve:
        log.info("%s: resuming from step %d", course.phase, curve[-1].step)

    def adopt(weights: Any) -> None:
        nnx.update(network, *with_keys(jax.device_put(weights), (params, rest)))

    state = devices.replicate(progress.state, mesh)
    state = state._replace(rest=with_keys(state.rest, rest))
    saved_at = logged_at = time.monotonic()
    started_at = saved_at - (curve[-1].elapsed_s if curve else 0)
    while not _is_finished(curve, course):
        state, loss = _advance(graph, state, course, mesh)
        now = to_host(state)
        weights = (now.average if course.average_steps else now.params, now.rest)
        adopt(weights)
        score = float(course.score(network))
        _require_finite(score, "validation score", course, int(now.step))
        is_kept = not course.keep_best or all(score < point.validation_mape for point in curve)
        curve.append(CurvePoint(course.phase, int(now.step), time.monotonic() - started_at, loss, score))
        progress.checks[len(curve) - 1] = astuple(curve[-1])[1:]
        progress = _Progress(now, weights if is_kept else progress.kept, progress.checks)
        if time.monotonic() - logged_at > _LOG_EVERY_S:
            log.info("%s: step %d of %d, validation %.2f", course.phase, now.step, course.steps, score)
            logged_at = time.monotonic()
        if folder and time.monotonic() - saved_at > _CHECKPOINT_EVERY_S:
            save_checkpoint(folder, int(now.step), progress)
            saved_at = time.monotonic()
    adopt(progress.kept)
    return curve


def _weights(network: nnx.Module) -> tuple[Any, Any]:
    return nnx.state(network, nnx.Param), nnx.state(network, nnx.Not(nnx.Param))


def _start(params: Any, rest: Any, course: TrainSpec) -> _Progress:
    average = params if course.average_steps else None
    state = to_host(_State(np.int32(0), params, rest, jax.jit(course.optimizer.init)(params), average))
    checks = np.full((-(-course.steps // course.check_every), 4), np.nan)
    return _Progress(state, (state.params, state.rest), checks)


def _is_finished(curve: list[CurvePoint], course: TrainSpec) -> bool:
    if not curve:
        return False
    since_best = len(curve) - 1 - int(np.argmin([point.validation_mape for point in curve]))
    return curve[-1].step >= course.steps or 0 < course.patience <= since_best


def _advance(graph: Any, state: _State, course: TrainSpec, mesh: jax.sharding.Mesh) -> tuple[_State, float]:
    """Train up to the next check. The host packs each stack of batches while the one before it runs."""
    first = int(state.step)
    last = min(first + course.check_every, course.steps)
    stack = min(_STEPS_PER_DISPATCH, course.check_every)
    total, running = 0.0, 0.0
    for step in range(first, last, stack):
        batches = devices.shard(course.batches(step, stack), mesh)
        total += _require_finite(float(running), "loss", course, step)
        state, running = _take_steps(
            graph,
            course.loss,
            course.optimizer,
            state,
            batches,
            min(stack, last - step),
            course.average_steps,
        )
    total += _require_finite(float(running), "loss", course, last)
    return state, total / (last - first)


def _require_finite(value: float, name: str, course: TrainSpec, step: int) -> float:
    if not np.isfinite(value):
        raise DivergedError(
            f"Training {course.phase} stopped by step {step}: its {name} is {value}",
            "Lower the model's learning_rate in the config.",
        )
    return value


@partial(jax.jit, static_argnums=(0, 1, 2))
def _take_steps(
    graph: Any,
    loss: Callable[[Any, Any], jax.Array],
    optimizer: optax.GradientTransformation,
    state: _State,
    batches: Any,
    count: int,
    average_steps: int,
) -> tuple[_State, jax.Array]:
    def measure(params: Any, rest: Any, batch: Any) -> tuple[jax.Array, Any]:
        network = nnx.merge(graph, params, rest, copy=True)
        return loss(network, batch), _weights(network)[1]

    def take_step(index: jax.Array, carried: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        (step, params, rest, moments, average), total = carried
        batch = jax.tree.map(lambda stacked: stacked[index], batches)
        (value, rest), gradients = jax.value_and_grad(measure, has_aux=True)(params, rest, batch)
        updates, moments = optimizer.update(gradients, moments, params)
        params = optax.apply_updates(params, updates)
        if average is not None:
            # The memory is short at first, so that the random start is soon forgotten.
            rate = 1 / jnp.minimum(average_steps, 1 + step / 4)
            average = optax.incremental_update(params, average, rate)
        return _State(step + 1, params, rest, moments, average), total + value

    return jax.lax.fori_loop(0, count, take_step, (state, jnp.zeros(())))
