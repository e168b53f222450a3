"""ALIAS"""

from bustr_jax.models.per_pattern.baselines import *  # noqa: F403
