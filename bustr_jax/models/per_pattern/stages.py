"""The train and evaluate stages of the papers' models. Both are safe to retry, and skip what is done."""

import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bustr_jax.models.per_pattern import scores, store
from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.patterns import PatternInfo, explain_shortfall, find_patterns
from bustr_jax.models.per_pattern.peers import EvaluationContext
from bustr_jax.registry import Registry
from bustr_jax.training.devices import is_leader
from bustr_transit.features.builder import INPUTS
from expectations.gate import Publication
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.models import TASK_MODELS
from schemas.records import ModelRecord
from schemas.run import Run
from schemas.split import Split, splits_of
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from schemas.tables.results import EVALUATIONS

log = logging.getLogger(__name__)

_INPUTS = (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, LINK_TIMES, HEADWAYS, *INPUTS)
_TASKS = {
    "convlstm": ["link_time"],
    "pcf": ["journey", "wait", "ride"],
    "delay_lstm": ["delay"],
    "helix": ["arrival"],
}


def train(run: Run) -> None:
    registry = Registry(run.home)
    for split, name in _work(run):
        record = registry.find(split.run_id, name)
        if record and _is_current(run, record) and not run.force:
            log.info("%s: %s is already trained", split.week, name)
        else:
            _train(run, split, name)


def evaluate(run: Run) -> None:
    registry = Registry(run.home)
    for split, name in _work(run):
        record = registry.find(split.run_id, name)
        if record is None or not _is_current(run, record):
            raise NotEnoughDataError(
                f"Run {split.run_id} has no {name} trained with these settings",
                "Run `bustr train` with the same options first.",
            )
        if _is_evaluated(run, record) and not run.force:
            log.info("%s: %s is already evaluated", split.week, name)
        else:
            _evaluate(run, split, record)


def _work(run: Run) -> list[tuple[Split, str]]:
    names = [name for name in run.config.models if name in TASK_MODELS]
    return [(split, name) for split in splits_of(run) for name in names] if names else []


def _settings(tasks: dict[str, Any], name: str) -> dict[str, Any]:
    """The part of `[tasks]` that bears on one model."""
    return {key: value for key, value in tasks.items() if key == name or key not in TASK_MODELS}


def _is_current(run: Run, record: ModelRecord) -> bool:
    now = run.config.tasks.model_dump(mode="json")
    return _settings(record.config["tasks"], record.name) == _settings(now, record.name)


def _is_evaluated(run: Run, record: ModelRecord) -> bool:
    """Its figures are added last of all. A `bustr_plus` that was trained since calls for another look."""
    scored = (pc.field("run_id") == record.run_id) & (pc.field("task") == record.task)
    models = run.lake.read(EVALUATIONS, [record.week], columns=["model"], where=scored)["model"].to_pylist()
    rival = Registry(run.home).find(record.run_id, "bustr_plus") if record.name in ("pcf", "helix") else None
    return bool(record.figures) and any((rival or record).name in model for model in models)


def _train(run: Run, split: Split, name: str) -> None:
    registry, lake, started = Registry(run.home), run.lake.pinned(_INPUTS), time.perf_counter()
    skipped: dict[str, str] = {}
    if run.force:
        shutil.rmtree(registry.checkpoints(split.run_id, name), ignore_errors=True)
    models = list(_fit_patterns(run, lake, split, name, skipped))
    record = ModelRecord.of(
        run,
        split,
        lake,
        name=name,
        task=_TASKS[name][0],
        rows={
            "train": sum(model.case.line.train_runs for model in models),
            "validation": sum(model.case.line.validation_runs for model in models),
        },
        training_s=time.perf_counter() - started,
    )
    if is_leader():
        registry.store(record, lambda folder: store.save_models(folder, models, skipped))
    log.info(
        "%s: %s has models of %d patterns after %.0f s", split.week, name, len(models), record.training_s
    )


def _fit_patterns(
    run: Run, lake: Lake, split: Split, name: str, skipped: dict[str, str]
) -> Iterator[PatternModel]:
    """A pattern that is skipped leaves its place to the next."""
    config, kind = run.config, store.model_class(name)
    lines = find_patterns(lake, config, split)
    for route in config.tasks.routes:
        if not any(line.is_called(route) for line in lines):
            _skip(name, route, f"it has no runs on {split.train}", skipped)
    settings = _settings(config.tasks.model_dump(), name)
    places = config.tasks.max_patterns
    for line in kind.rank(lines, config.tasks):
        if reason := explain_shortfall(line, config.tasks.min_runs):
            _skip(name, line.label, reason, skipped)
            continue
        log.info("%s: training %s on %s, %d runs", split.week, name, line.label, line.train_runs)
        checkpoints = Registry(run.home).checkpoints(split.run_id, name) / content_id(
            line.pattern_id, settings
        )
        model = kind(
            PatternData(
                lake, line, split, config.tasks, config.seed, config.training.accelerator, checkpoints
            )
        )
        with _skipping(name, line, skipped):
            model.fit()
            yield model
            places -= 1
        if not places:
            return


def _evaluate(run: Run, split: Split, record: ModelRecord) -> None:
    registry, name = Registry(run.home), record.name
    models, skipped = store.load_models(registry, record, run.lake.pinned(_INPUTS))
    peers = EvaluationContext(run, split.run_id, models, partial(_skip, name, skipped=skipped))
    outcomes: list[scores.Outcome] = []
    for model in models:
        line = model.case.line
        log.info("%s: scoring %s and its baselines on %s", split.week, name, line.label)
        with _skipping(name, line, skipped):
            outcomes += [_of_pattern(outcome, line) for outcome in store.examiner(name)(model, peers)]
    rows = scores.evaluations(outcomes, split, run.config.evaluation.min_slice_rows)

    publication = Publication(run.lake, f"evaluate {name}")
    publication.add(EVALUATIONS, rows, {"week": [split.week], "run_id": [split.run_id], "task": _TASKS[name]})
    warning = " ".join(f"Skipped {label}: {reason}." for label, reason in skipped.items())
    publication.note(EVALUATIONS, [split.week], [f"every pattern has enough data for {name}"], warning)
    publication.commit()

    own = rows.filter(
        (pc.field("task") == record.task) & (pc.field("model") == name) & (pc.field("slice") == "all")
    )
    figures = {f"test_{row['metric']}": row["value"] for row in own.to_pylist() if row["value"] is not None}
    registry.add_figures(split.run_id, name, figures)


def _of_pattern(outcome: scores.Outcome, line: PatternInfo) -> scores.Outcome:
    return replace(
        outcome, slices=outcome.slices | {f"pattern={line.label}": np.ones(len(outcome.actual_s), bool)}
    )


@contextmanager
def _skipping(name: str, line: PatternInfo, skipped: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except NotEnoughDataError as error:
        _skip(name, line.label, error.cause, skipped)


def _skip(name: str, label: str, reason: str, skipped: dict[str, str]) -> None:
    log.warning("%s skips %s: %s", name, label, reason)
    skipped[label] = reason
