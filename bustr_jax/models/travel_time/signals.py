"""The numbers that `bustr_plus` and `lightgbm` are both given. NaN where one is not known."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.encoding import quantum_counts, values
from schemas.tables.shingles import SpeedSource

Signals = dict[str, np.ndarray]


def trip_signals(features: pa.Table) -> Signals:
    return {
        "length": np.log1p(values(features, "length_m")),
        "start": np.log1p(values(features, "start_m") / 500),
        "gap_ahead": np.log1p(values(features, "gap_ahead_s") / 120),
        "gap_before": np.log1p(values(features, "gap_before_s") / 120),
        "hour_weight": np.log1p(np.nan_to_num(values(features, "hour_weight"))),
        "slot_weight": np.log1p(np.nan_to_num(values(features, "slot_weight"))),
    }


def weather_signals(features: pa.Table) -> Signals:
    """Not temperature, humidity or wind: in a few weeks of data they mostly tell a model which day it is."""
    return {
        "precipitation": np.log1p(values(features, "precipitation_mm")),
        "visibility": np.log1p(np.minimum(values(features, "visibility_km"), 10)),
        "is_raining": pc.cast(features["is_raining"], pa.float32()).to_numpy(),
        "is_snowing": pc.cast(features["is_snowing"], pa.float32()).to_numpy(),
    }


def own_signals(features: pa.Table) -> Signals:
    """Known only of a tracked bus."""
    return {
        "own_slowdown": _log_ratio(values(features, "own_slowdown")),
        "own_speed": np.sqrt(values(features, "own_speed_mps").clip(0, 30)),
        "own_delay": np.arcsinh(values(features, "own_delay_s") / 120),
    }


def quantum_signals(features: pa.Table) -> Signals:
    source = values(features, "quantum_speed_source")
    return {
        "usual_pace": -np.log(values(features, "quantum_usual_speed_mps")),
        "speed_age": np.log1p(values(features, "quantum_speed_age_s") / 120),
        "speed_weight": np.log1p(values(features, "quantum_speed_weight")),
        "is_supplied": source == SpeedSource.SUPPLIED.value,
        "is_default": source == SpeedSource.DEFAULT.value,
    }


def slowdowns(features: pa.Table) -> Signals:
    """Per quantum, the log of a time over the usual. The first four are today's, the others earlier days'."""
    counts, usual_mps = quantum_counts(features), values(features, "quantum_usual_speed_mps")

    def habit(name: str) -> np.ndarray:
        if not features[name].null_count:
            return _log_ratio(usual_mps / values(features, name))
        ratio, is_known = np.ones_like(usual_mps), np.repeat(features[name].is_valid().to_numpy(), counts)
        ratio[is_known] = usual_mps[is_known] / values(features, name)
        return _log_ratio(ratio)

    hour = habit("quantum_hour_speed_mps")
    return {
        "city": np.repeat(_log_ratio(values(features, "city_slowdown")), counts),
        "cell": _log_ratio(values(features, "quantum_cell_slowdown")),
        "recent": _log_ratio(usual_mps / values(features, "quantum_speed_mps")),
        "latest": _log_ratio(usual_mps / values(features, "quantum_latest_speed_mps")),
        "hour": hour,
        "slot": habit("quantum_slot_speed_mps") - hour,
    }


def as_matrix(signals: Signals) -> np.ndarray:
    return np.stack(list(signals.values()), axis=-1, dtype=np.float32)


def _log_ratio(ratio: np.ndarray) -> np.ndarray:
    return np.log(ratio.clip(0.1, 10))  # beyond this it is a fault in the data
