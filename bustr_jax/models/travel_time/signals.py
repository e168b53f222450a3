"""Read from `FEATURES` the numbers that `bustr_plus` and `lightgbm` are given. An unknown one is NaN."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.columns import count_quanta, read_column
from schemas.tables.shingles import SpeedSource

Signals = dict[str, np.ndarray]


def read_shingle_signals(features: pa.Table) -> Signals:
    """Read each row's extent, the gaps between the buses before it, and how much history it has."""
    return {
        "length": np.log1p(read_column(features, "length_m")),
        "start": np.log1p(read_column(features, "start_m") / 500),
        "gap_ahead": np.log1p(read_column(features, "gap_ahead_s") / 120),
        "gap_before": np.log1p(read_column(features, "gap_before_s") / 120),
        "hour_weight": np.log1p(np.nan_to_num(read_column(features, "hour_weight"))),
        "slot_weight": np.log1p(np.nan_to_num(read_column(features, "slot_weight"))),
    }


def read_weather_signals(features: pa.Table) -> Signals:
    """Read each row's precipitation and visibility.

    Temperature, humidity and wind are left out: in a few weeks of data they mostly say which day it is.
    """
    return {
        "precipitation": np.log1p(read_column(features, "precipitation_mm")),
        "visibility": np.log1p(np.minimum(read_column(features, "visibility_km"), 10)),
        "is_raining": pc.cast(features["is_raining"], pa.float32()).to_numpy(),
        "is_snowing": pc.cast(features["is_snowing"], pa.float32()).to_numpy(),
    }


def read_own_signals(features: pa.Table) -> Signals:
    """Read each row's own progress, which is known only of a tracked bus."""
    return {
        "own_slowdown": _log_ratio(read_column(features, "own_slowdown")),
        "own_speed": np.sqrt(read_column(features, "own_speed_mps").clip(0, 30)),
        "own_delay": np.arcsinh(read_column(features, "own_delay_s") / 120),
    }


def read_quantum_signals(features: pa.Table) -> Signals:
    """Read each quantum's usual pace, and the source, age and weight of its present speed."""
    source = read_column(features, "quantum_speed_source")
    return {
        "usual_pace": -np.log(read_column(features, "quantum_usual_speed_mps")),
        "speed_age": np.log1p(read_column(features, "quantum_speed_age_s") / 120),
        "speed_weight": np.log1p(read_column(features, "quantum_speed_weight")),
        "is_supplied": source == SpeedSource.SUPPLIED.value,
        "is_default": source == SpeedSource.DEFAULT.value,
    }


def read_slowdowns(features: pa.Table) -> Signals:
    """Read six log ratios of each quantum's time to its usual: four of today, then two of earlier days."""
    counts, usual_mps = count_quanta(features), read_column(features, "quantum_usual_speed_mps")

    def compare_with_usual(name: str) -> np.ndarray:
        """Compare a time-of-day speed with the usual. A row that has none counts as usual."""
        if not features[name].null_count:
            return _log_ratio(usual_mps / read_column(features, name))
        ratio, is_known = np.ones_like(usual_mps), np.repeat(features[name].is_valid().to_numpy(), counts)
        ratio[is_known] = usual_mps[is_known] / read_column(features, name)
        return _log_ratio(ratio)

    hour = compare_with_usual("quantum_hour_speed_mps")
    return {
        "city": np.repeat(_log_ratio(read_column(features, "city_slowdown")), counts),
        "cell": _log_ratio(read_column(features, "quantum_cell_slowdown")),
        "recent": _log_ratio(usual_mps / read_column(features, "quantum_speed_mps")),
        "latest": _log_ratio(usual_mps / read_column(features, "quantum_latest_speed_mps")),
        "hour": hour,
        "slot": compare_with_usual("quantum_slot_speed_mps") - hour,
    }


def stack_signals(signals: Signals) -> np.ndarray:
    """Stack signals as the columns of a matrix. Stored models depend on their order."""
    return np.stack(list(signals.values()), axis=-1, dtype=np.float32)


def _log_ratio(ratio: np.ndarray) -> np.ndarray:
    return np.log(ratio.clip(0.1, 10))  # beyond this it is a fault in the data
