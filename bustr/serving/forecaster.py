"""The model in use, with one agency's timetables and history."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.history import History
from bustr.serving.timetables import Timetables
from bustr_jax.registry import Registry, load_promoted
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.stretches import Stretches
from schemas.config import Config, load_config
from schemas.config.agency import Agency
from schemas.config.features import SpeedRules
from schemas.errors import ConfigError
from schemas.run import Home, Run
from schemas.tables.results import PREDICTIONS
from schemas.tables.shingles import SHINGLES

LEVELS = (0.1, 0.5, 0.9)


class Estimate(NamedTuple):
    features: pa.Table
    seconds: np.ndarray
    percentiles_s: np.ndarray  # (rows, LEVELS); NaN if the model has no interval and no stored predictions
    quantum_seconds: np.ndarray  # the rows' quanta end to end


def open_run(home: str | Path, config: str | Path | None = None) -> Run:
    """With no config, the settings are those that the model in use was trained with."""
    place = Home(Path(home).resolve())
    if config is not None:
        return Run(load_config(Path(config)), place, config_path=Path(config).resolve())
    recorded = Registry(place).require_in_use().config
    return Run(
        Config.model_validate({key: recorded[key] for key in ("agency", "network", "matching")}), place
    )


class Forecaster:
    def __init__(self, run: Run, agency_id: str | None = None, gtfs: str | Path | None = None) -> None:
        self.run, self.agency = run, _choose_agency(run.config, agency_id)
        self.record, self._model = load_promoted(run.home)
        # A model knows features as they were in its training, whatever the config says by now.
        self.history = History(run.lake, self.agency.id, SpeedRules(**self.record.config["speeds"]))
        self.timetables = Timetables(run, self.agency, None if gtfs is None else locate(gtfs))

    def estimate(self, conditions: FeatureBuilder, stretches: Stretches, tracked: bool = False) -> Estimate:
        features = conditions.build(stretches)
        answer = self._model.predict(features, tracked=tracked)
        seconds, percentiles_s, quantum_s = answer.seconds, answer.percentiles_s, answer.quantum_seconds
        if percentiles_s is None:
            percentiles_s = seconds[:, None] * np.exp(_spread(seconds)[:, None] * self._test_errors)
        if quantum_s is None:
            quantum_s = _share_by_car_time(features, seconds)
        return Estimate(features, seconds, percentiles_s, quantum_s)

    @cached_property
    def _test_errors(self) -> np.ndarray:
        """Percentiles of the model's errors on its test days, in units of `_spread`."""
        lake, record = self.run.lake, self.record
        own = (pc.field("run_id") == record.run_id) & (pc.field("model") == record.name)
        predicted = lake.read(PREDICTIONS, [record.week], columns=["shingle_id", "predicted_s"], where=own)
        actual = lake.read(SHINGLES, record.test.weeks, columns=["shingle_id", "duration_s"])
        rows = predicted.join(actual, "shingle_id", join_type="inner").filter(pc.field("predicted_s") > 0)
        if not rows.num_rows:
            return np.full(len(LEVELS), np.nan)
        predicted_s = rows["predicted_s"].to_numpy()
        return np.quantile(np.log(rows["duration_s"].to_numpy() / predicted_s) / _spread(predicted_s), LEVELS)


def locate(location: str | Path) -> str:
    """A path or an s3:// address, as `list_files` takes it."""
    return str(location) if "://" in str(location) else str(Path(location).resolve())


def _choose_agency(config: Config, agency_id: str | None) -> Agency:
    fitting = [agency for agency in config.agency if agency_id in (None, agency.id)]
    if len(fitting) != 1:
        raise ConfigError(
            "The config has several agencies" if fitting else f"The config has no agency {agency_id!r}",
            f"Give --agency one of {', '.join(agency.id for agency in config.agency)}.",
        )
    return fitting[0]


def _spread(seconds: np.ndarray) -> np.ndarray:
    """Luck at lights and stops averages out, so relative error falls with the root of the time."""
    return 1 / np.sqrt(seconds.clip(min=60))


def _share_by_car_time(features: pa.Table, seconds: np.ndarray) -> np.ndarray:
    """For a model that gives only totals."""
    length_m, speed_mps = (
        pc.list_flatten(features[name]).to_numpy() for name in ("quantum_length_m", "quantum_speed_mps")
    )
    row = pc.list_parent_indices(features["quantum_length_m"]).to_numpy()
    car_s = length_m.astype(float) / speed_mps + 1e-9
    return car_s * (seconds / np.bincount(row, car_s))[row]
