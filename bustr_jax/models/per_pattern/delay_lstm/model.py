"""How late a bus will be at its next few stops."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.delay_lstm.features import FEATURES, Moments
from bustr_jax.models.per_pattern.delay_lstm.networks import StopLstm, WeatherRnn
from bustr_jax.models.per_pattern.fitting import Method, Pairs, apply, fit_network, fit_range, scale_to_range
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_transit.arrow import index_in
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.timetable import TRIPS
from schemas.weeks import DateRange

_MOST_TRAINING_MOMENTS = 100_000
_MOST_MOMENTS = 20_000


class DelayLstm(PatternModel):
    ranges: np.ndarray
    means: np.ndarray  # of the scaled features; they stand in for a reading that is missing or left out
    change_scale_s: np.ndarray

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.settings = data.tasks.delay_lstm
        self.lstm, self.rnn = self.new_lstm(), WeatherRnn(self.settings, nnx.Rngs(data.seed))

    def fit(self) -> None:
        train = self.past[0]
        self.ranges, self.change_scale_s = fit_range(train.features), np.array(np.nanstd(train.change_s) + 1)
        scaled, seen = (
            scale_to_range(train.features, self.ranges),
            np.isfinite(train.features).sum(axis=(0, 1)),
        )
        self.means = scaled.sum(axis=(0, 1)) / np.maximum(seen, 1)
        self.teach(self.lstm, "delay_lstm")
        self.teach(self.rnn, "weather_rnn")

    def new_lstm(self) -> StopLstm:
        return StopLstm(
            len(FEATURES) + len(self.data.pattern.stop_ids), self.settings, nnx.Rngs(self.data.seed)
        )

    def teach(self, network: nnx.Module, name: str, without: Sequence[str] = ()) -> None:
        train, validation = (
            Pairs(self.encode(m, without), m.change_s / self.change_scale_s) for m in self.past
        )
        fit_network(network, name, (train, validation), Method(2), self.settings, self.data)

    def delays_s(self, moments: Moments, network: nnx.Module, without: Sequence[str] = ()) -> np.ndarray:
        """Shaped (moment, stops ahead). The network gives the change, which the present delay would drown."""
        return moments.delay_s[:, None] + self.change_scale_s * apply(network, self.encode(moments, without))

    def encode(self, moments: Moments, without: Sequence[str] = ()) -> np.ndarray:
        """Equation 13, and the stop once more as one-hot. Only the delay may leave the range of training."""
        scaled = scale_to_range(moments.features, self.ranges)
        scaled[..., 1:] = scaled[..., 1:].clip(0, 1)
        is_unknown = np.isnan(moments.features) | np.isin(FEATURES, without)
        stop = moments.features[..., FEATURES.index("stop")].astype(int)
        one_hot = np.eye(len(self.data.pattern.stop_ids), dtype=np.float32)[stop]
        return np.concatenate([np.where(is_unknown, self.means, scaled), one_hot], axis=-1, dtype=np.float32)

    def moments(self, days: DateRange, most: int = _MOST_MOMENTS) -> Moments:
        moments = Moments.on(self.data, days, most)
        require_enough(len(moments.run), "timetabled stop visits with an arrival ahead", days)
        return moments

    def read_timetable_s(self, days: DateRange, trajectory_ids: pa.Array) -> Iterator[np.ndarray]:
        """When each run is due at every stop. Its stop visits say so only for the stops behind it."""
        data, runs = self.data, self.data.read(TRAJECTORIES, days)
        trips = data.lake.read(TRIPS, where=data.of_pattern)
        for run in runs.take(index_in(trajectory_ids, runs["trajectory_id"])).to_pylist():
            trip = trips.filter(
                (pc.field("feed_id") == run["feed_id"]) & (pc.field("trip_id") == run["trip_id"])
            )
            yield run["schedule_origin_time"].timestamp() + np.array(trip["arrivals_s"][0].as_py())

    @cached_property
    def past(self) -> tuple[Moments, Moments]:
        """Of the training days, and of the validation days."""
        split = self.data.split
        return self.moments(split.train, _MOST_TRAINING_MOMENTS), self.moments(split.validation)
