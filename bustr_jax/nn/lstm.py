"""The LSTM layer of three of the papers. With a kernel wider than 1 it is convolutional."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx

# Without tanh nothing bounds the cell, and a long sequence can overflow it.
_CELL_LIMIT = 10.0


class Lstm(nnx.Module):
    """Maps (time, ..., inputs) to (time, ..., cells). A kernel slides along the last axis but one."""

    def __init__(
        self,
        inputs: int,
        cells: int,
        rngs: nnx.Rngs,
        *,
        kernel: int = 1,
        activation: Callable[[jax.Array], jax.Array] = jnp.tanh,
        peepholes: bool = False,
    ) -> None:
        self.kernel, self.cells, self.activation = kernel, cells, activation
        self.from_input = nnx.Linear(kernel * inputs, 4 * cells, rngs=rngs)
        self.from_state = nnx.Linear(kernel * cells, 4 * cells, use_bias=False, rngs=rngs)
        self.peepholes = nnx.Param(jnp.zeros((3, cells))) if peepholes else None

    def __call__(self, sequence: jax.Array) -> jax.Array:
        recurrent = self.from_state.kernel[...]
        peep_in, peep_forget, peep_out = (0, 0, 0) if self.peepholes is None else self.peepholes[...]

        def advance(state: tuple[jax.Array, jax.Array], fed: jax.Array) -> tuple[tuple, jax.Array]:
            hidden, cell = state
            gates = fed + self._windows(hidden) @ recurrent
            let_in, forget, candidate, let_out = jnp.split(gates, 4, axis=-1)
            kept = nnx.sigmoid(forget + peep_forget * cell + 1) * cell  # + 1: it starts out remembering
            cell = kept + nnx.sigmoid(let_in + peep_in * cell) * self.activation(candidate)
            cell = cell.clip(-_CELL_LIMIT, _CELL_LIMIT)
            hidden = nnx.sigmoid(let_out + peep_out * cell) * self.activation(cell)
            return (hidden, cell), hidden

        blank = jnp.zeros((*sequence.shape[1:-1], self.cells))
        return jax.lax.scan(advance, (blank, blank), self.from_input(self._windows(sequence)))[1]

    def _windows(self, values: jax.Array) -> jax.Array:
        """Each place with its neighbours, so that a convolution is a matmul: in a scan, far faster on CPU."""
        if self.kernel == 1:
            return values
        edges = ((self.kernel - 1) // 2, self.kernel // 2)
        padded = jnp.pad(values, [*[(0, 0)] * (values.ndim - 2), edges, (0, 0)])
        return jnp.concatenate([padded[..., at : at + values.shape[-2], :] for at in range(self.kernel)], -1)
