"""Run a fitted network, for validation and for prediction."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from flax import nnx


def compile_network(network: nnx.Module) -> Callable[[Any], Any]:
    """Make a compiled function of the network's one input, with the weights that it has now.

    Keep the function to keep a single query quick: splitting the network takes longer than a small call.
    """
    graph, state = nnx.split(network)
    weights, structure = jax.tree.flatten(state)
    return partial(_jit_graph(graph, structure), weights)


@cache  # networks of one shape share their compiled code
def _jit_graph(graph: Any, structure: Any) -> Callable[[list[jax.Array], Any], Any]:
    return jax.jit(lambda weights, inputs: nnx.merge(graph, structure.unflatten(weights))(inputs))
