"""The table of papers, and their models in the registry: a folder per pattern, and a list of them."""

from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.models.per_pattern.scores import Outcome
from bustr_jax.registry import Registry
from schemas.config.tasks import Tasks
from schemas.lake import Lake
from schemas.records import ModelRecord, Record
from schemas.split import Split

_CLASSES = {"convlstm": "ConvLstm", "pcf": "Pcf", "delay_lstm": "DelayLstm", "helix": "Helix"}
_MANIFEST = "patterns.json"


class Manifest(Record):
    lines: tuple[PatternInfo, ...]
    skipped: dict[str, str]  # the reason, by a pattern's label or a route's name


def model_class(name: str) -> type[PatternModel]:
    return getattr(import_module(f"bustr_jax.models.per_pattern.{name}.model"), _CLASSES[name])


def examiner(name: str) -> Callable[[Any, Any], Iterator[Outcome]]:
    """A function of one pattern's model and the `EvaluationContext` around it."""
    return import_module(f"bustr_jax.models.per_pattern.{name}.exam").examine


def save_models(folder: Path, models: Sequence[PatternModel], skipped: dict[str, str]) -> None:
    for number, model in enumerate(models):
        model.save(folder / str(number))
    Manifest(lines=tuple(model.case.line for model in models), skipped=skipped).write(folder / _MANIFEST)


def load_models(registry: Registry, record: ModelRecord, lake: Lake) -> tuple[list[Any], dict[str, str]]:
    """The models, with the settings that they were trained with, and what was skipped."""
    folder, kind = registry.files(record), model_class(record.name)
    manifest = Manifest.read(folder / _MANIFEST)
    split = Split(record.run_id, record.train, record.validation, record.test)
    tasks = Tasks.model_validate(record.config["tasks"])
    cases = [PatternData(lake, line, split, tasks, record.seed) for line in manifest.lines]
    return [kind.load(case, folder / str(number)) for number, case in enumerate(cases)], manifest.skipped
