"""The LSTM layer of `deeptte`, `convlstm`, `pcf` and `delay_lstm`.

Flax NNX's cells have no peepholes and no convolution, which two of the papers need. Linen has a ConvLSTM,
but on CPU its gradient takes over ten times as long. As a plain LSTM this layer is about as quick as
`nnx.RNN`, so it serves the other two as well. `benchmarks/training_layers.py` measures both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx

# With an activation other than tanh nothing bounds the cell, and a long sequence can overflow it.
_CELL_LIMIT = 10.0
_LECUN_NORMAL = nnx.initializers.lecun_normal()  # Flax's default

_Carry = tuple[jax.Array, jax.Array]  # the hidden state and the cell


class Lstm(nnx.Module):
    """Maps (time, ..., inputs) to (time, ..., cells).

    With a `kernel` wider than 1 it is a ConvLSTM, whose kernel slides along the last axis but one.
    The weights' columns hold the gates in the order input, forget, candidate, output.
    """

    def __init__(
        self,
        inputs: int,
        cells: int,
        rngs: nnx.Rngs,
        *,
        kernel: int = 1,
        activation: Callable[[jax.Array], jax.Array] = jnp.tanh,
        peepholes: bool = False,
        cell_limit: float | None = _CELL_LIMIT,
        kernel_init: nnx.Initializer = _LECUN_NORMAL,
    ) -> None:
        self.kernel, self.cells, self.activation, self.cell_limit = kernel, cells, activation, cell_limit
        self.from_input = nnx.Linear(kernel * inputs, 4 * cells, kernel_init=kernel_init, rngs=rngs)
        self.from_state = nnx.Linear(
            kernel * cells, 4 * cells, use_bias=False, kernel_init=kernel_init, rngs=rngs
        )
        self.peepholes = nnx.Param(jnp.zeros((3, cells))) if peepholes else None

    def __call__(self, sequence: jax.Array) -> jax.Array:
        peep_input, peep_forget, peep_output = (0, 0, 0) if self.peepholes is None else self.peepholes[...]

        def advance(carry: _Carry, inputs: jax.Array) -> tuple[_Carry, jax.Array]:
            hidden, cell = carry
            gates = self.from_input(self._stack_neighbours(inputs))
            gates += self.from_state(self._stack_neighbours(hidden))
            input_gate, forget_gate, candidate, output_gate = jnp.split(gates, 4, axis=-1)
            kept = nnx.sigmoid(forget_gate + peep_forget * cell + 1) * cell  # + 1: it starts out remembering
            cell = kept + nnx.sigmoid(input_gate + peep_input * cell) * self.activation(candidate)
            if self.cell_limit:
                cell = cell.clip(-self.cell_limit, self.cell_limit)
            hidden = nnx.sigmoid(output_gate + peep_output * cell) * self.activation(cell)
            return (hidden, cell), hidden

        zeros = jnp.zeros((*sequence.shape[1:-1], self.cells))
        return jax.lax.scan(advance, (zeros, zeros), sequence)[1]

    def _stack_neighbours(self, values: jax.Array) -> jax.Array:
        """Put each place's neighbours beside it, so that a convolution is one matrix product.

        Under a kernel of 3, the places [a, b, c] become [0ab, abc, bc0].
        """
        if self.kernel == 1:
            return values
        edges = ((self.kernel - 1) // 2, self.kernel // 2)
        padded = jnp.pad(values, [*[(0, 0)] * (values.ndim - 2), edges, (0, 0)])
        return jnp.concatenate([padded[..., at : at + values.shape[-2], :] for at in range(self.kernel)], -1)
