"""Time the layers of `bustr_jax.nn` beside Flax's own, at the sizes that the models use. It needs no data.

python -m benchmarks.training_layers
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen, nnx

from benchmarks.ratio import Ratio
from bustr_jax.nn.layers import make_linear
from bustr_jax.nn.lstm import Lstm

_ROUNDS = 12  # the quickest counts; the first also compiles
_LAYER_SHAPES = ((12, 16), (80, 32), (9, 128), (137, 128), (128, 128), (128, 1))  # those of `deeptte`


def measure() -> list[Ratio]:
    """Compare each of our layers with the one of Flax's that could take its place."""
    return [compare_first_weights(), compare_lstm(), compare_conv_lstm()]


def compare_first_weights() -> Ratio:
    """Time building six linear layers for the first time, as loading a model does."""
    random = np.random.default_rng(0)
    ours_s = _time_once(lambda: [make_linear(*shape, random) for shape in _LAYER_SHAPES])
    flax_s = _time_once(lambda: [nnx.Linear(*shape, rngs=nnx.Rngs(0)) for shape in _LAYER_SHAPES])
    return Ratio("First weights from NumPy, beside Flax's initialisers", ours_s, flax_s, "s", at_most=1)


def compare_lstm() -> Ratio:
    """Time a gradient of `deeptte`'s upper LSTM: 20 steps of 200 rows, with 128 cells."""
    sequence, rngs, zeros = _draw(20, 200, 128), nnx.Rngs(0), jnp.zeros((200, 128))
    flax_layer = nnx.RNN(nnx.OptimizedLSTMCell(128, 128, rngs=rngs), time_major=True, rngs=False)
    ours = _compile_nnx_gradient(Lstm(128, 128, rngs, cell_limit=None), sequence)
    flax = _compile_nnx_gradient(flax_layer, sequence, initial_carry=(zeros, zeros))
    return Ratio("An LSTM's gradient, beside `nnx.RNN`", *_time_in_turns(ours, flax), "s", at_most=1)


def compare_conv_lstm() -> Ratio:
    """Time a gradient of `convlstm`'s second layer, on a quarter of its steps. Only Linen has such a cell."""
    sequence, flax_layer = _draw(8, 8, 30, 64), linen.RNN(linen.ConvLSTMCell(64, (5,)), time_major=True)
    ours = _compile_nnx_gradient(Lstm(64, 64, nnx.Rngs(0), kernel=5), sequence)
    flax = _compile_gradient(flax_layer.apply, flax_layer.init(jax.random.key(0), sequence), sequence)
    work = "A ConvLSTM's gradient, beside `linen.ConvLSTMCell`"
    return Ratio(work, *_time_in_turns(ours, flax), "s", at_most=1)


def _compile_nnx_gradient(layer: nnx.Module, inputs: jax.Array, **options: Any) -> Callable[[], Any]:
    graph, params, *rest = nnx.split(layer, nnx.Param, ...)
    return _compile_gradient(lambda p, x: nnx.merge(graph, p, *rest, copy=True)(x, **options), params, inputs)


def _compile_gradient(apply: Callable[..., Any], params: Any, inputs: jax.Array) -> Callable[[], Any]:
    return partial(jax.jit(jax.grad(lambda p, x: jnp.sum(apply(p, x) ** 2), argnums=(0, 1))), params, inputs)


def _time_in_turns(ours: Callable[[], Any], flax: Callable[[], Any]) -> tuple[float, float]:
    """Alternate the two, so that a busy machine slows both alike."""
    ours_s, flax_s = zip(*((_time_once(ours), _time_once(flax)) for _ in range(_ROUNDS)), strict=True)
    return min(ours_s), min(flax_s)


def _time_once(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def _draw(*shape: int) -> jax.Array:
    return jax.device_put(np.random.default_rng(0).normal(size=shape).astype(np.float32))


if __name__ == "__main__":
    print(*measure(), sep="\n")
