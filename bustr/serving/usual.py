"""Usual traffic in place of recent traffic, for moments of which no reports have come in."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.stretches import Stretches
from schemas.tables.shingles import SpeedSource

# A habit counts the buses of an hour and a half, so the last one passed, on average, half of that gap ago.
_HALF_WINDOW_S = 2700.0


@dataclass(frozen=True)
class UsualConditions(FeatureBuilder):
    """In training, a road with no recent bus is a road at night, and a model reads it so.

    From `blind_from_s` it means only that nothing was heard, so the road gets the speed and the number of
    buses that the same hour had on earlier days.
    """

    blind_from_s: float
    habit_days: int  # how many days the habits come from

    def build(self, stretches: Stretches) -> pa.Table:
        features = super().build(stretches)
        is_blind = stretches.start_s > self.blind_from_s
        if not (self.habit_days and is_blind.any()):
            return features

        def flat(name: str) -> np.ndarray:
            return features[f"quantum_{name}"].chunk(0).values.to_numpy()

        offsets = features["quantum_length_m"].chunk(0).offsets
        row = np.repeat(np.arange(len(is_blind)), np.diff(offsets.to_numpy()))
        is_unheard = is_blind[row] & (flat("speed_source") == SpeedSource.HISTORY)
        buses = features["hour_weight"].to_numpy()[row] / self.habit_days
        usual = {
            "speed_mps": flat("hour_speed_mps"),
            "latest_speed_mps": flat("hour_speed_mps"),
            "speed_weight": buses,
            "speed_age_s": np.minimum(_HALF_WINDOW_S / buses.clip(min=1e-3), flat("speed_age_s")),
        }
        columns = dict(zip(features.column_names, features.columns, strict=True))
        filled = {name: np.where(is_unheard, values, flat(name)) for name, values in usual.items()}
        columns |= {
            f"quantum_{name}": pa.ListArray.from_arrays(offsets, values) for name, values in filled.items()
        }
        columns["car_time_s"] = np.bincount(row, flat("length_m") / filled["speed_mps"]).astype(np.float32)
        return pa.table(columns)
