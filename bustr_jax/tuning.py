"""Search a model's settings with Optuna. The test days are never read."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution as Choice
from optuna.distributions import FloatDistribution, IntDistribution

from bustr_jax.catalog import import_model_class
from bustr_jax.data.shingles import open_newest_split
from bustr_jax.evaluation.metrics import compute_mape
from bustr_jax.models.travel_time.model import TrainingData
from bustr_jax.training.loop import DivergedError
from schemas.config.training import Training
from schemas.errors import ConfigError
from schemas.run import Run

log = logging.getLogger(__name__)


def _log_uniform(low: float, high: float) -> FloatDistribution:
    return FloatDistribution(low, high, log=True)


_SPACES: dict[str, dict[str, Any]] = {
    "bustr": {  # Table 1 of the paper, and the hidden size
        "learning_rate": _log_uniform(0.003, 0.3),
        "hidden_size": Choice((16, 32, 64)),
        "l1_weight": _log_uniform(0.001, 1.0),
        "hour_size": Choice((0, 2, 4)),
        "day_size": Choice((0, 2)),
        "spatial_size": Choice((0, 4, 8)),
        "route_size": Choice((0, 2, 4)),
    },
    "bustr_plus": {
        "learning_rate": _log_uniform(0.002, 0.03),
        "hidden_size": Choice((16, 32, 64)),
        "embedding_size": Choice((4, 8, 16)),
        "weight_decay": _log_uniform(0.003, 0.3),
        "epochs": _log_uniform(1.5, 12.0),
        "embedding_decay": _log_uniform(0.1, 10.0),
    },
    "deeptte": {
        "learning_rate": _log_uniform(0.001, 0.03),
        "kernel_size": Choice((3, 5, 7)),
        "filters": Choice((16, 32, 64)),
        "lstm_size": Choice((32, 64, 128)),
    },
    "lightgbm": {
        "learning_rate": _log_uniform(0.02, 0.2),
        "leaves": IntDistribution(7, 255, log=True),
        "min_leaf_rows": IntDistribution(10, 1000, log=True),
        "feature_share": FloatDistribution(0.2, 1.0),
        "l2_weight": _log_uniform(0.1, 1000.0),
    },
}


@dataclass(frozen=True)
class TunedSettings:
    """The best settings that a search found, with their validation MAPE."""

    model: str
    settings: dict[str, Any]  # those that were searched
    mape: float
    mape_before: float  # with the config's own settings; infinite if they diverge

    def as_toml(self) -> str:
        """Format the settings as a section to paste into bustr.toml."""
        heading = f"# Validation MAPE {self.mape:.2f}%; with the present settings, {self.mape_before:.2f}%."
        lines = (f"{name} = {json.dumps(value)}" for name, value in self.settings.items())
        return "\n".join([heading, f"[training.{self.model}]", *lines])


def tune(run: Run, model: str, trials: int) -> TunedSettings:
    """Search a model's settings on the run's newest split."""
    if model not in _SPACES:
        raise ConfigError(
            f"{model!r} is not a model with settings to tune", f"Choose from {', '.join(_SPACES)}."
        )
    import_model_class(model)  # a missing extra is better found out before the data is read
    shingles = open_newest_split(run)
    data = TrainingData(
        shingles.read_train(), shingles.read_validation(), run.config.training, run.config.seed
    )
    return search(data, model, trials)


def search(data: TrainingData, model: str, trials: int) -> TunedSettings:
    """Try the present settings, then `trials` others. The present ones stand unless a trial beats them."""
    present = getattr(data.settings, model).model_dump(include=set(_SPACES[model]))
    mape_before = _score(data, model, present)
    best = TunedSettings(model, present, mape_before, mape_before)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=data.seed, n_startup_trials=6))
    for number in range(1, trials + 1):
        trial = study.ask(_SPACES[model])
        settings = {name: _round(value) for name, value in trial.params.items()}
        score = _score(data, model, settings)
        study.tell(trial, score)
        if score < best.mape:
            best = TunedSettings(model, settings, score, mape_before)
        log.info(
            "Trial %d of %d: %.2f%% with %s; the best is %.2f%%", number, trials, score, settings, best.mape
        )
    return best


def _score(data: TrainingData, model: str, changes: Mapping[str, Any]) -> float:
    changed = getattr(data.settings, model).model_copy(update=changes)
    training: Training = data.settings.model_copy(update={model: changed})
    try:
        fitted = import_model_class(model).fit(TrainingData(data.train, data.validation, training, data.seed))
    except DivergedError:
        return float("inf")
    return compute_mape(fitted.predict(data.validation).seconds, data.validation["duration_s"].to_numpy())


def _round(value: Any) -> Any:
    """Round a setting before it is tried, so that what is printed is what was scored."""
    return float(f"{value:.2g}") if isinstance(value, float) else value
