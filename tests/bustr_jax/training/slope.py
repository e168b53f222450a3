"""A small problem for the loop."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from bustr_jax.training.batches import ArrayDataset, ShuffledBatches
from bustr_jax.training.loop import TrainSpec

SLOPE = np.array([2.0, -3.0])
INPUTS = np.random.default_rng(0).normal(size=(256, 2)).astype(np.float32)
DATASET = ArrayDataset({"x": INPUTS, "y": (INPUTS @ SLOPE).astype(np.float32)})
ADAM = optax.adam(0.1)


class Slope(nnx.Module):
    def __init__(self, dropout=0.0):
        self.slope = nnx.Param(jnp.zeros(2))
        self.dropout = nnx.Dropout(dropout, rngs=nnx.Rngs(0)) if dropout else None

    def __call__(self, inputs):
        return (self.dropout(inputs) if self.dropout else inputs) @ self.slope[...]


def squared_error(network, batch):
    return jnp.mean((network(batch.rows["x"]) - batch.rows["y"]) ** 2)


def distance(network):
    return float(np.abs(network.slope[...] - SLOPE).sum())


def make_spec(**changes):
    batches = ShuffledBatches(DATASET, 16, seed=0)
    return replace(TrainSpec("slope", squared_error, ADAM, batches, distance, 200, 20), **changes)
