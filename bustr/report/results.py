"""What is stored about one run, arranged for reading."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import pyarrow.compute as pc

from bustr_jax.registry import Registry
from schemas.errors import NotEnoughDataError
from schemas.lake import Lake
from schemas.models import BASELINES
from schemas.records import ModelRecord, RunRecord
from schemas.run import Run
from schemas.split import Split
from schemas.tables.results import EVALUATIONS, INCUMBENT, TRAVEL_TIME

_ERRORS = ("mape", "mae_s", "rmse_s")


class Figures:
    """One task's rows of `evaluations` for one run. A figure that is absent or withheld is None."""

    def __init__(self, rows: Iterable[dict]) -> None:
        self._values: dict[tuple[str, str, str], float | None] = {}
        self._counts: dict[str, int] = {}
        for row in rows:
            self._values[row["model"], row["slice"], row["metric"]] = row["value"]
            self._counts[row["slice"]] = max(row["n"], self.count(row["slice"]))

    def value(self, model: str | None, slice_name: str = "all", metric: str = "mape") -> float | None:
        return self._values.get((model or "", slice_name, metric))

    def count(self, slice_name: str) -> int:
        return self._counts.get(slice_name, 0)

    @property
    def slices(self) -> list[str]:
        """With numbers in their own order: 5 before 10."""
        return sorted(self._counts, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))

    def metrics(self, slice_name: str = "all") -> list[str]:
        """Those with a figure, the one that ranks the models first."""
        found = {key[2] for key, value in self._values.items() if key[1] == slice_name and value is not None}
        return [*(name for name in _ERRORS if name in found), *sorted(found.difference(_ERRORS))]

    def ranking(self, slice_name: str = "all") -> list[str]:
        """The models that have a figure, least error first; by name if no metric is an error."""
        found = {key[0] for key, value in self._values.items() if key[1] == slice_name and value is not None}
        error = next((name for name in self.metrics(slice_name) if name in _ERRORS), "")
        return sorted(found, key=lambda model: (self.value(model, slice_name, error) or 0, model))

    def values_of(self, dimension: str) -> list[str]:
        prefix = f"{dimension}="
        return [name.removeprefix(prefix) for name in self.slices if name.startswith(prefix)]

    def best_baseline(self, slice_name: str = "all") -> str | None:
        scored = {name: mape for name in BASELINES if (mape := self.value(name, slice_name)) is not None}
        return min(scored, key=scored.__getitem__, default=None)


def read_figures(lake: Lake, weeks: Iterable[str], where: pc.Expression) -> dict[tuple[str, str], Figures]:
    """By run id and task."""
    groups: dict[tuple[str, str], list[dict]] = {}
    for row in lake.read(EVALUATIONS, weeks, where=where).to_pylist():
        groups.setdefault((row["run_id"], row["task"]), []).append(row)
    return {key: Figures(groups[key]) for key in sorted(groups)}


class SliceRow(NamedTuple):
    """The leader against the best baseline on the same rows. The errors are None if those are too few."""

    name: str
    label: str
    shingles: int
    mape: float | None
    baseline: str | None
    baseline_mape: float | None
    incumbent_mape: float | None

    @property
    def loses(self) -> bool:
        return self.mape is not None and self.baseline_mape is not None and self.mape > self.baseline_mape


@dataclass(frozen=True)
class Results:
    run: Run
    split: Split
    record: RunRecord | None  # None if only other tasks were evaluated
    figures: Figures
    other_tasks: dict[str, Figures]
    models: dict[str, ModelRecord]

    @classmethod
    def of(cls, run: Run, split: Split) -> Self:
        found = read_figures(run.lake, [split.week], pc.field("run_id") == split.run_id)
        tasks = {task: figures for (_, task), figures in found.items()}
        figures = tasks.pop(TRAVEL_TIME, None)
        record = RunRecord.find(run.home, split.run_id) if figures else None
        if not (record or tasks):
            raise NotEnoughDataError(
                f"Run {split.run_id} has not been evaluated",
                "Run `bustr train` and `bustr evaluate` with the same options first.",
            )
        models = {model.name: model for model in Registry(run.home).records(split.run_id)}
        return cls(run, split, record, figures or Figures([]), tasks, models)

    @property
    def leader(self) -> str:
        return self.record.leader if self.record else ""

    @property
    def ranking(self) -> list[str]:
        return self.figures.ranking()

    @property
    def agency_ids(self) -> list[str]:
        return [agency.id for agency in self.run.config.agency]

    @property
    def simulated(self) -> bool:
        return any(agency.simulated for agency in self.run.config.agency)

    @property
    def missing_days_note(self) -> str:
        """Says so if some test days have no shingles, as in a week that is not over."""
        days, found = (self.split.test.last - self.split.test.first).days + 1, self.figures.values_of("day")
        return f" (data on {len(found)} of {days} days)" if 0 < len(found) < days else ""

    def slice_row(self, name: str, label: str) -> SliceRow:
        figures, baseline = self.figures, self.figures.best_baseline(name)
        return SliceRow(
            name,
            label,
            figures.count(name),
            figures.value(self.leader, name),
            baseline,
            figures.value(baseline, name),
            figures.value(INCUMBENT, name),
        )

    def slice_rows(self, dimension: str) -> list[SliceRow]:
        return [self.slice_row(f"{dimension}={value}", value) for value in self.figures.values_of(dimension)]
