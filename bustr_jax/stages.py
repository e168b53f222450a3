"""The train and evaluate stages. They meet only in the registry, so each may run in a process of its own."""

import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bustr_jax.catalog import model_class
from bustr_jax.data.examples import Examples, pin_inputs
from bustr_jax.evaluation.metrics import figures
from bustr_jax.evaluation.weekly import evaluate_split
from bustr_jax.models.per_pattern import stages as tasks
from bustr_jax.models.travel_time.model import TrainingData, TravelTimeModel
from bustr_jax.registry import Registry
from bustr_jax.training.devices import is_leader
from schemas.errors import NotEnoughDataError
from schemas.models import BASELINES, TASK_MODELS
from schemas.records import ModelRecord
from schemas.run import Run
from schemas.split import Split, splits_of
from schemas.tables.results import TRAVEL_TIME
from schemas.tables.shingles import FEATURES

log = logging.getLogger(__name__)


def train(run: Run) -> None:
    """Fit and store the models that each split still lacks."""
    if names := _travel_time_models(run):
        lake = pin_inputs(run)
        for split in splits_of(run):
            _train_split(run, Examples(lake, run.config, split), names)
    tasks.train(run)


def evaluate(run: Run) -> None:
    """Score every model that is stored for each split, oldest first, so that promotions follow each other."""
    if names := _travel_time_models(run):
        lake = pin_inputs(run)
        for split in splits_of(run):
            evaluate_split(run, Examples(lake, run.config, split), _stored_models(run, split, names))
    tasks.evaluate(run)


def _travel_time_models(run: Run) -> list[str]:
    """Those of the config, after the baselines that they are judged against; or none."""
    named = [name for name in run.config.models if name not in TASK_MODELS]
    return list(dict.fromkeys([*BASELINES, *named])) if named else []


def _stored_models(run: Run, split: Split, required: Sequence[str]) -> list[ModelRecord]:
    stored = {r.name: r for r in Registry(run.home).records(split.run_id) if r.task == TRAVEL_TIME}
    if missing := [name for name in required if name not in stored]:
        raise NotEnoughDataError(
            f"Run {split.run_id} has no trained {', '.join(missing)}",
            "Run `bustr train` with the same options first. New data or settings make a new run.",
        )
    return [stored[name] for name in sorted(stored)]


def _train_split(run: Run, examples: Examples, names: Sequence[str]) -> None:
    registry, split = Registry(run.home), examples.split
    stores = is_leader()  # asked first: it joins the other training processes, if there are any
    wanted = {name: model_class(name) for name in names if run.force or not registry.find(split.run_id, name)}
    if not wanted:
        log.info("%s: already trained as %s", split.week, split.run_id)
        return
    examples.test(["shingle_id"])  # an empty test set is better found before an hour of training
    parts, shards = (examples.train(), examples.validation()), examples.shards()
    if shards:
        log.info(
            "%s: networks stream all %s shingles in %d shards", split.week, f"{shards.rows:,}", shards.count
        )
    for name, kind in wanted.items():
        checkpoints = registry.checkpoints(split.run_id, name)
        if run.force and stores:
            shutil.rmtree(checkpoints, ignore_errors=True)
        log.info("%s: training %s on %s shingles", split.week, name, f"{len(parts[0]):,}")
        lesson = TrainingData(*parts, run.config.training, run.config.seed, checkpoints, shards)
        started = time.perf_counter()
        model = kind.fit(lesson)
        training_s = time.perf_counter() - started
        record = ModelRecord.of(
            run, split, examples.lake, name=name, training_s=training_s, **_facts(model, lesson)
        )
        if stores:
            registry.store(record, model.save)
        mape = record.figures["validation_mape"]
        log.info("%s: %s has validation MAPE %.1f%% after %.0f s", split.week, name, mape, training_s)


def _facts(model: TravelTimeModel, lesson: TrainingData) -> dict[str, Any]:
    prediction = model.predict(lesson.validation.select(FEATURES.names))
    mape = figures(prediction, lesson.validation["duration_s"].to_numpy(), slice(None))["mape"]
    return {
        "rows": {"train": len(lesson.train), "validation": len(lesson.validation)},
        "figures": {"validation_mape": mape},
        "curve": [asdict(point) for point in model.curve],
    }
