"""Search a model's settings with Optuna. The test days are never read."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution as Choice
from optuna.distributions import FloatDistribution, IntDistribution

from bustr_jax.catalog import model_class
from bustr_jax.data.encoding import mape, values
from bustr_jax.data.examples import Examples, pin_inputs
from bustr_jax.models.travel_time.model import TrainingData
from bustr_jax.training.loop import DivergedError
from schemas.config.training import Training
from schemas.errors import ConfigError
from schemas.run import Run
from schemas.split import splits_of

log = logging.getLogger(__name__)


def _between(low: float, high: float) -> FloatDistribution:
    return FloatDistribution(low, high, log=True)


_SPACES: dict[str, dict[str, Any]] = {
    "bustr": {  # Table 1 of the paper, and the hidden size
        "learning_rate": _between(0.003, 0.3),
        "hidden_size": Choice((16, 32, 64)),
        "l1_weight": _between(0.001, 1.0),
        "hour_size": Choice((0, 2, 4)),
        "day_size": Choice((0, 2)),
        "spatial_size": Choice((0, 4, 8)),
        "route_size": Choice((0, 2, 4)),
    },
    "bustr_plus": {
        "learning_rate": _between(0.002, 0.03),
        "hidden_size": Choice((16, 32, 64)),
        "embedding_size": Choice((4, 8, 16)),
        "weight_decay": _between(0.003, 0.3),
        "epochs": _between(1.5, 12.0),
        "embedding_decay": _between(0.1, 10.0),
    },
    "deeptte": {
        "learning_rate": _between(0.001, 0.03),
        "kernel_size": Choice((3, 5, 7)),
        "filters": Choice((16, 32, 64)),
        "lstm_size": Choice((32, 64, 128)),
    },
    "lightgbm": {
        "learning_rate": _between(0.02, 0.2),
        "leaves": IntDistribution(7, 255, log=True),
        "min_leaf_rows": IntDistribution(10, 1000, log=True),
        "feature_share": FloatDistribution(0.2, 1.0),
        "l2_weight": _between(0.1, 1000.0),
    },
}


@dataclass(frozen=True)
class Tuned:
    model: str
    settings: dict[str, Any]  # those that were searched
    mape: float
    mape_before: float  # with the config's own settings; infinite if they diverge

    def as_toml(self) -> str:
        heading = f"# Validation MAPE {self.mape:.2f}%; with the present settings, {self.mape_before:.2f}%."
        lines = (f"{name} = {json.dumps(value)}" for name, value in self.settings.items())
        return "\n".join([heading, f"[training.{self.model}]", *lines])


def tune(run: Run, model: str, trials: int) -> Tuned:
    """On the run's newest split."""
    if model not in _SPACES:
        raise ConfigError(
            f"{model!r} is not a model with settings to tune", f"Choose from {', '.join(_SPACES)}."
        )
    model_class(model)  # a missing extra is better found out before the data is read
    examples = Examples(pin_inputs(run), run.config, splits_of(run)[-1])
    lesson = TrainingData(examples.train(), examples.validation(), run.config.training, run.config.seed)
    return search(lesson, model, trials)


def search(lesson: TrainingData, model: str, trials: int) -> Tuned:
    """The lesson's own settings are tried first, and stand unless a trial beats them."""
    present = getattr(lesson.settings, model).model_dump(include=set(_SPACES[model]))
    mape_before = _score(lesson, model, present)
    best = Tuned(model, present, mape_before, mape_before)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=lesson.seed, n_startup_trials=6))
    for number in range(1, trials + 1):
        trial = study.ask(_SPACES[model])
        settings = {name: _rounded(value) for name, value in trial.params.items()}
        score = _score(lesson, model, settings)
        study.tell(trial, score)
        if score < best.mape:
            best = Tuned(model, settings, score, mape_before)
        log.info(
            "Trial %d of %d: %.2f%% with %s; the best is %.2f%%", number, trials, score, settings, best.mape
        )
    return best


def _score(lesson: TrainingData, model: str, changes: Mapping[str, Any]) -> float:
    changed = getattr(lesson.settings, model).model_copy(update=changes)
    training: Training = lesson.settings.model_copy(update={model: changed})
    try:
        fitted = model_class(model).fit(TrainingData(lesson.train, lesson.validation, training, lesson.seed))
    except DivergedError:
        return float("inf")
    return mape(fitted.predict(lesson.validation).seconds, values(lesson.validation, "duration_s"))


def _rounded(value: Any) -> Any:
    """Before it is tried, so that what is printed is what was scored."""
    return float(f"{value:.2g}") if isinstance(value, float) else value
