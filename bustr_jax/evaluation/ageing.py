"""What it costs not to retrain: the errors of earlier weeks' models on this week."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from bustr_jax.data.examples import seeded_draws
from bustr_jax.evaluation.metrics import figures
from bustr_jax.models.travel_time.model import Prediction
from bustr_jax.registry import Registry
from schemas.config.evaluation import Evaluation
from schemas.errors import BustrError
from schemas.records import ModelRecord
from schemas.tables.shingles import FEATURES
from schemas.weeks import monday_of

log = logging.getLogger(__name__)


def score_ageing(
    registry: Registry, newest: ModelRecord, prediction: Prediction, test: pa.Table, rules: Evaluation
) -> tuple[dict[int, dict[str, float]], int]:
    """Figures by age in weeks, where `newest` is 0, and the size of the one sample that they share.

    The cost is set by `rules`, not by how many weeks are stored.
    """
    elders = choose_elders(newest, registry.records(name=newest.name), rules.ageing_weeks)
    if not elders:
        return {}, 0
    rows = np.sort(np.argsort(seeded_draws(test["shingle_id"], 0))[: rules.ageing_rows])
    sample, actual_s = test.select(FEATURES.names).take(rows), test["duration_s"].to_numpy()
    by_age = {0: figures(prediction, actual_s, rows)}
    for age, elder in elders.items():
        try:
            by_age[age] = figures(registry.load(elder).predict(sample), actual_s[rows], slice(None))
        except BustrError as error:  # nothing is decided on it, so it must not stop this week's run
            log.warning("Ageing leaves out %s: %s", elder.id, error.cause)
    return by_age, len(rows)


def choose_elders(
    newest: ModelRecord, stored: Sequence[ModelRecord], ages_weeks: Sequence[int]
) -> dict[int, ModelRecord]:
    """For each wanted age, the oldest model that is no older. Of a week's models, the last one trained."""
    by_age = {
        (monday_of(newest.week) - monday_of(record.week)).days // 7: record
        for record in stored
        if record.validation.last < newest.validation.last
    }
    chosen = {max((age for age in by_age if age <= wanted), default=0) for wanted in ages_weeks}
    return {age: by_age[age] for age in sorted(chosen) if age > 0}
