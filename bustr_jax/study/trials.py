"""Train every variant with every seed. Each result is stored as it comes, so a stopped study resumes."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from bustr_jax.catalog import model_class
from bustr_jax.data.encoding import mape, sample, values
from bustr_jax.data.examples import Examples, pin_inputs
from bustr_jax.evaluation.slices import slices_of
from bustr_jax.models.travel_time.model import TrainingData
from bustr_jax.study.experiments import EXPERIMENTS, TEST_SETS, Variant
from bustr_jax.study.tables import render
from bustr_jax.training.loop import DivergedError
from schemas.ids import content_id
from schemas.records import Record
from schemas.run import Run
from schemas.split import splits_of
from schemas.storage import write_atomically

log = logging.getLogger(__name__)

_TEST_ROWS = 100_000  # as in section 6 of the paper


class Trial(Record):
    variant: str
    seed: int
    mape: dict[str, float | None]  # by test set; None if training diverged


def run_study(run: Run, seeds: int, full_steps: int, numbers: Sequence[int]) -> Path:
    """Returns the Markdown page with those tables."""
    study = _Study(run, Examples(pin_inputs(run), run.config, splits_of(run)[-1]), full_steps)
    all_seeds = range(run.config.seed, run.config.seed + seeds)
    variants = [variant for number in numbers for variant in EXPERIMENTS[number].variants]
    wanted = {study.path(variant, seed): (variant, seed) for seed in all_seeds for variant in variants}
    for done, (path, (variant, seed)) in enumerate(wanted.items()):
        if not path.exists():
            log.info("Trial %d of %d: %s, seed %d", done + 1, len(wanted), variant.label, seed)
            study.attempt(variant, seed)

    def figures(variant: Variant, test_set: str) -> list[float]:
        found = [Trial.read(study.path(variant, seed)).mape for seed in all_seeds]
        return [np.inf if (m := trial[test_set]) is None else m for trial in found if test_set in trial]

    def steps_of(variant: Variant) -> int:
        return getattr(variant.training(run.config.training, full_steps), variant.model).steps

    split = study.examples.split
    introduction = (
        f"Trained on {split.train}, validated on {split.validation} and tested on {split.test}. "
        f"Seeds: {seeds}. Tables 2 to 4 test on known routes and areas. "
        "p is from a one-tailed t-test that a variant's error is above the first row's."
    )
    tables = [render(number, EXPERIMENTS[number], figures, steps_of) for number in numbers]
    page = study.folder / "study.md"
    write_atomically(page, "\n\n".join(["# The BusTr study", introduction, *tables]) + "\n")
    return page


@dataclass(frozen=True)
class _Study:
    run: Run
    examples: Examples
    full_steps: int

    @property
    def folder(self) -> Path:
        return self.run.home.root / "studies" / self.examples.split.run_id

    def path(self, variant: Variant, seed: int) -> Path:
        """Named by its settings, so that tables share the trials that they have in common."""
        settings = getattr(variant.training(self.run.config.training, self.full_steps), variant.model)
        return (
            self.folder / "trials" / f"{variant.model}-{content_id(settings.model_dump_json())}-{seed}.json"
        )

    def attempt(self, variant: Variant, seed: int) -> None:
        path = self.path(variant, seed)
        training = variant.training(self.run.config.training, self.full_steps)
        lesson = TrainingData(*self._lesson_rows, training, seed, checkpoints=path.with_suffix(""))
        figures: dict[str, float | None] = dict.fromkeys(self._test_sets)
        try:
            model = model_class(variant.model).fit(lesson)
        except DivergedError as error:
            log.warning("%s", error.cause)
        else:
            for name, rows in self._test_sets.items():
                figures[name] = mape(model.predict(rows).seconds, values(rows, "duration_s"))
        Trial(variant=variant.label, seed=seed, mape=figures).write(path)
        shutil.rmtree(path.with_suffix(""), ignore_errors=True)

    @cached_property
    def _lesson_rows(self) -> tuple[pa.Table, pa.Table]:
        return self.examples.train(), self.examples.validation()

    @cached_property
    def _test_sets(self) -> dict[str, pa.Table]:
        test = self.examples.test()
        slices = slices_of(test, self.examples)
        large = (name for name in TEST_SETS if len(slices[name]) >= self.run.config.evaluation.min_slice_rows)
        return {name: sample(test.take(slices[name]), _TEST_ROWS) for name in large}
