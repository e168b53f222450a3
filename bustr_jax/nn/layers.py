"""Layers that several networks use. NumPy draws their first weights: JAX would compile for each shape."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bustr_jax.data.encoding import UNKNOWN, Vocabulary

# Tables of nearly the same length get one shape, so that another seed or week need not compile again.
_ROW_MULTIPLE = 256
_LEAST_DEVIATION = 0.3  # so that a rare flag is not blown up
_HALF_HOURS = 48


def parameter(initial: np.ndarray) -> nnx.Param:
    return nnx.Param(jax.device_put(initial.astype(np.float32)))


class Dense(nnx.Module):
    def __init__(
        self, inputs: int, outputs: int, random: np.random.Generator, gain: float = 1.0, bias: float = 0.0
    ) -> None:
        self.kernel = parameter(random.normal(0, gain / np.sqrt(max(inputs, 1)), (inputs, outputs)))
        self.bias = parameter(np.full(outputs, bias))

    def __call__(self, inputs: jax.Array) -> jax.Array:
        return inputs @ self.kernel[...] + self.bias[...]


class Embedding(nnx.Module):
    """The unknown key has a row too, which starts at zero and learns from examples whose key is hidden."""

    def __init__(self, keys: int, size: int, random: np.random.Generator, scale: float = 0.03) -> None:
        table = np.zeros((-(-keys // _ROW_MULTIPLE) * _ROW_MULTIPLE, size))
        table[UNKNOWN + 1 : keys] = random.normal(0, scale, (keys - 1, size))
        self.table = parameter(table)

    def __call__(self, index: jax.Array) -> jax.Array:
        return jnp.take(self.table[...], index, axis=0, mode="clip")


class Context(nnx.Module):
    """Embeds a trip's route, its half hour, starting from a circle, and its weekday.

    A half hour that training never saw borrows the nearest that it did. A weekday is its kind, working or
    weekend, plus a part of its own if it is known. An unknown kind is taken for the other.
    """

    def __init__(
        self,
        vocabularies: dict[str, Vocabulary],
        route_size: int,
        hour_size: int,
        day_size: int,
        random: np.random.Generator,
    ) -> None:
        self.route = Embedding(len(vocabularies["pattern_id"]), route_size, random)
        angle = 2 * np.pi * np.arange(_HALF_HOURS) / _HALF_HOURS
        noise = random.normal(0, 0.1, (_HALF_HOURS, hour_size))
        self.hours = parameter(np.c_[np.cos(angle), np.sin(angle), noise][:, :hour_size])
        self.day_kinds = parameter(random.normal(0, 0.1, (2, day_size)))
        self.days = parameter(np.zeros((7, day_size)))
        self.known_half_hours = tuple(vocabularies["half_hour"].keys)
        self.known_days = tuple(vocabularies["weekday"].keys)
        known_kinds = vocabularies["day_kind"].keys or [0]
        self.kind_of_day = tuple(day // 5 if day // 5 in known_kinds else known_kinds[0] for day in range(7))

    def __call__(self, rows: dict[str, jax.Array]) -> jax.Array:
        hours = _nearest_known(self.known_half_hours) @ self.hours[...]
        own = self.days[...] * np.isin(np.arange(7), self.known_days)[:, None]
        days = self.day_kinds[...][np.array(self.kind_of_day)] + own
        return jnp.concatenate(
            [self.route(rows["route"]), hours[rows["half_hour"]], days[rows["weekday"]]], axis=-1
        )


def _nearest_known(half_hours: Sequence[int]) -> np.ndarray:
    ahead = (np.arange(_HALF_HOURS)[:, None] - half_hours) % _HALF_HOURS
    nearest = np.array(half_hours)[np.minimum(ahead, _HALF_HOURS - ahead).argmin(axis=1)]
    return np.eye(_HALF_HOURS, dtype=np.float32)[nearest]


class Standardised(nnx.Module):
    """Gives each input mean 0 and deviation 1, and says which are missing.

    An input stays within the range of training, so one that never varied there has no effect.
    """

    def __init__(self, inputs: int, *, may_be_missing: bool = False) -> None:
        self.may_be_missing = may_be_missing
        self.size = inputs * (1 + may_be_missing)
        self.statistics = nnx.Variable(jax.device_put(np.ones((4, self.size), np.float32)))

    def adapt(self, sample: np.ndarray) -> None:
        columns = np.ma.masked_invalid(self._with_flags(sample.astype(np.float32), np), copy=False)
        deviation = np.maximum(columns.std(axis=0, dtype=float), _LEAST_DEVIATION)
        found = [columns.min(axis=0), columns.max(axis=0), columns.mean(axis=0, dtype=float), 1 / deviation]
        self.statistics.set_value(jax.device_put(np.ma.stack(found).filled(0).astype(np.float32)))

    def __call__(self, inputs: jax.Array) -> jax.Array:
        low, high, mean, scale = self.statistics[...]
        inputs = self._with_flags(inputs.astype(jnp.float32), jnp)
        return jnp.where(jnp.isnan(inputs), 0, (inputs.clip(low, high) - mean) * scale)

    def _with_flags(self, inputs: Any, arrays: Any) -> Any:
        return arrays.concatenate([inputs, arrays.isnan(inputs)], axis=-1) if self.may_be_missing else inputs
