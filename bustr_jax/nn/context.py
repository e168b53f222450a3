"""The embedding of what holds for a whole shingle: its pattern, and its time of the week."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bustr_jax.data.vocabulary import Vocabularies
from bustr_jax.nn.layers import make_embedding, make_param

_HALF_HOURS = 48


class ContextEmbedding(nnx.Module):
    """Maps the rows of `encode_context` to one vector each, of `size` numbers.

    Half hours start out on a circle, and one that training never saw borrows the nearest that it did.
    A weekday is the embedding of its kind, working or weekend, plus a part of its own if training saw it.
    If training saw only one kind, that stands for both.
    """

    def __init__(
        self,
        vocabularies: Vocabularies,
        random: np.random.Generator,
        *,
        route_size: int,
        hour_size: int,
        day_size: int,
    ) -> None:
        self.size = route_size + hour_size + day_size
        self.route = make_embedding(len(vocabularies["pattern_id"]), route_size, random)
        angle = 2 * np.pi * np.arange(_HALF_HOURS) / _HALF_HOURS
        noise = random.normal(0, 0.1, (_HALF_HOURS, hour_size))
        self.hours = make_param(np.c_[np.cos(angle), np.sin(angle), noise][:, :hour_size])
        self.day_kinds = make_param(random.normal(0, 0.1, (2, day_size)))
        self.days = make_param(np.zeros((7, day_size)))
        self.known_half_hours = tuple(vocabularies["half_hour"].keys)
        self.known_days = tuple(vocabularies["weekday"].keys)
        known_kinds = vocabularies["day_kind"].keys or [0]
        self.kind_of_day = tuple(day // 5 if day // 5 in known_kinds else known_kinds[0] for day in range(7))

    def __call__(self, rows: dict[str, jax.Array]) -> jax.Array:
        hours = _select_nearest(self.known_half_hours) @ self.hours[...]
        own_parts = self.days[...] * np.isin(np.arange(7), self.known_days)[:, None]
        days = self.day_kinds[...][np.array(self.kind_of_day)] + own_parts
        return jnp.concatenate(
            [self.route(rows["route"]), hours[rows["half_hour"]], days[rows["weekday"]]], axis=-1
        )


def _select_nearest(known: Sequence[int]) -> np.ndarray:
    """Build a matrix whose row h is one-hot for the known half hour nearest to h, around the clock."""
    ahead = (np.arange(_HALF_HOURS)[:, None] - known) % _HALF_HOURS
    nearest = np.array(known)[np.minimum(ahead, _HALF_HOURS - ahead).argmin(axis=1)]
    return np.eye(_HALF_HOURS, dtype=np.float32)[nearest]
