"""The train and evaluate stages. They meet only in the registry, so each may run in a process of its own."""

import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict

from bustr_jax.catalog import model_class
from bustr_jax.evaluation.metrics import figures
from bustr_jax.evaluation.weekly import evaluate_split
from bustr_jax.examples import Examples, pin_inputs
from bustr_jax.model import Lesson, TravelTimeModel
from bustr_jax.registry import Registry
from schemas.errors import NotEnoughDataError
from schemas.models import BASELINES, TASK_MODELS
from schemas.records import ModelRecord
from schemas.run import Run
from schemas.split import splits_of
from schemas.tables.results import TRAVEL_TIME
from schemas.tables.shingles import FEATURES

log = logging.getLogger(__name__)


def travel_time_models(run: Run) -> list[str]:
    """The config's travel-time models, after the baselines that they are judged against; or none."""
    named = [name for name in run.config.models if name not in TASK_MODELS]
    return list(dict.fromkeys([*BASELINES, *named])) if named else []


def train(run: Run, models: Sequence[str] | None = None) -> None:
    """Fit and store each model for each split. `models` names exactly which, for a task that trains one."""
    if not (names := models or travel_time_models(run)):
        return
    registry, lake = Registry(run.home), pin_inputs(run)
    for split in splits_of(run):
        wanted = {
            name: model_class(name) for name in names if run.force or not registry.find(split.run_id, name)
        }
        if not wanted:
            log.info("%s: already trained as %s", split.week, split.run_id)
            continue
        examples = Examples(lake, run.config, split)
        examples.test(["shingle_id"])  # no test rows is better found out before an hour of training
        parts = examples.train(), examples.validation()
        for name, kind in wanted.items():
            checkpoints = registry.checkpoints(split.run_id, name)
            if run.force:
                shutil.rmtree(checkpoints, ignore_errors=True)
            _fit(run, examples, name, kind, Lesson(*parts, run.config.training, run.config.seed, checkpoints))


def evaluate(run: Run) -> None:
    """Score every model that is stored for each split, oldest first, so that promotions follow each other."""
    if not travel_time_models(run):
        return
    registry, lake = Registry(run.home), pin_inputs(run)
    for split in splits_of(run):
        stored = {
            record.name: record for record in registry.records(split.run_id) if record.task == TRAVEL_TIME
        }
        if missing := [name for name in travel_time_models(run) if name not in stored]:
            raise NotEnoughDataError(
                f"Run {split.run_id} has no trained {', '.join(missing)}",
                "Run `bustr train` with the same options first. New data or settings make a new run.",
            )
        evaluate_split(run, Examples(lake, run.config, split), [stored[name] for name in sorted(stored)])


def _fit(run: Run, examples: Examples, name: str, kind: type[TravelTimeModel], lesson: Lesson) -> None:
    split, started = examples.split, time.perf_counter()
    log.info("%s: training %s on %s shingles", split.week, name, f"{len(lesson.train):,}")
    model = kind.fit(lesson)
    training_s = time.perf_counter() - started
    prediction = model.predict(lesson.validation.select(FEATURES.names))
    mape = figures(prediction, lesson.validation["duration_s"].to_numpy(), slice(None))["mape"]
    record = ModelRecord.of(
        run,
        split,
        examples.lake,
        name=name,
        rows={"train": len(lesson.train), "validation": len(lesson.validation)},
        training_s=training_s,
        figures={"validation_mape": mape},
        curve=[asdict(point) for point in model.curve],
    )
    Registry(run.home).store(record, model.save)
    log.info("%s: %s has validation MAPE %.1f%% after %.0f s", split.week, name, mape, training_s)
