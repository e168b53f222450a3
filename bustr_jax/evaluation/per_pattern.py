"""Score a per-pattern model and its baselines on each of its patterns, and pool the answers."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from bustr_jax.data.pinned import PinnedSplit
from bustr_jax.evaluation.scores import Scores
from bustr_jax.models.per_pattern.answers import Answers, pool_answers
from bustr_jax.models.per_pattern.context import EvaluationContext
from bustr_jax.models.per_pattern.skips import Skips
from expectations.gate import Publication
from schemas.records import EvaluationRecord, ModelRecord
from schemas.tables.results import EVALUATIONS

log = logging.getLogger(__name__)

# The parts of a task that are scored apart too, as tasks of their own.
_SUBTASKS = {"journey": ("wait", "ride")}


def score_patterns(pinned: PinnedSplit, models: Sequence[ModelRecord], fingerprint: str) -> Scores:
    """Score the one model of a per-pattern task. What it skipped becomes a `quality_checks` warning."""
    (record,) = models
    run, split = pinned.run, pinned.split
    stored = pinned.registry.load_patterns(record, pinned.lake)
    skips = Skips(record.name, dict(stored.skipped))
    answers = _answer_patterns(record.name, EvaluationContext(run, split.run_id, stored.models, skips))

    publication = Publication(run.lake, f"evaluate {record.name}")
    warning = " ".join(f"Skipped {label}: {reason}." for label, reason in skips.reasons.items())
    publication.note(EVALUATIONS, [split.week], [f"every pattern has enough data for {record.name}"], warning)
    return Scores(
        slices=pool_answers(answers, run.config.evaluation.min_slice_rows),
        scope={"task": [record.task, *_SUBTASKS.get(record.task, ())]},
        publication=publication,
        headline_metrics=("mae_s", "rmse_s", "mape", "eta_accuracy_pct"),
        record=EvaluationRecord(fingerprint=fingerprint),
    )


def _answer_patterns(name: str, context: EvaluationContext) -> list[Answers]:
    """Each paper has its own test rows and baselines, in the `evaluate` module of its model's package."""
    answer_test_days = resolve_name(f"bustr_jax.models.per_pattern.{name}.evaluate:answer_test_days")
    answers: list[Answers] = []
    for model in context.models:
        label = model.data.pattern.label
        log.info("%s: scoring %s and its baselines on %s", model.data.split.week, name, label)
        with context.skips.catch(label):
            answers += [_add_slice(part, f"pattern={label}") for part in answer_test_days(model, context)]
    return answers


def _add_slice(answers: Answers, name: str) -> Answers:
    return replace(answers, slices=answers.slices | {name: np.ones(len(answers.actual_s), bool)})
