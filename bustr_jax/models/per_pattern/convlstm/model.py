"""Every link's running time in the next few time steps. A link time counts in the step when it was known."""

from functools import partial

import numpy as np
import optax
from flax import nnx

from bustr_jax.models.per_pattern.convlstm.network import EncoderDecoder
from bustr_jax.models.per_pattern.convlstm.trend import fit_trend
from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.fitting import Method, Pairs, apply, fit_network
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import Durations
from bustr_jax.models.per_pattern.profile import look_up_profile
from bustr_transit.arrow import to_epoch_s
from schemas.tables.links import LINK_TIMES
from schemas.weeks import DateRange

_ORIGINS_PER_WINDOW = 8
# In deviations. A bus that breaks down says little about the next one, and would swamp the rest.
_MOST_DEVIATION = 8.0
# Without the correction the first steps are three times too long.
_METHOD = Method(2, partial(optax.rmsprop, bias_correction=True))


class ConvLstm(PatternModel):
    """Steps are numbered from the epoch. An origin is the first step that is predicted."""

    trend_s: np.ndarray
    spread_s: np.ndarray

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.settings = data.tasks.convlstm
        self.network = EncoderDecoder(self.settings, nnx.Rngs(data.seed))

    def fit(self) -> None:
        data = self.data
        times = self.read(data.split.train)
        require_enough(len(times.place), "link times", data.split.train)
        when = data.clock(times.known_s)
        self.trend_s, self.spread_s = fit_trend(times.place, when, times.duration_s, data.pattern.links)
        self.teach(self.network, "convlstm")

    def teach(self, network: EncoderDecoder, name: str) -> None:
        split = self.data.split
        parts = self._pairs(split.train, 1), self._pairs(split.validation, _ORIGINS_PER_WINDOW)
        fit_network(network, name, parts, _METHOD, self.settings, self.data)

    def forecast_s(
        self, times: Durations, origins: np.ndarray, network: EncoderDecoder | None = None
    ) -> np.ndarray:
        """Shaped (origin, step ahead, link), from the steps before each origin."""
        behind = origins[:, None] + np.arange(-self.settings.steps_in, 0)
        deviations = apply(network or self.network, np.nan_to_num(self.detrend(times, behind)))[:, 0]
        return np.maximum(self.usual_s(self.ahead(origins), self.trend_s) + deviations * self.spread_s, 0)

    def read(self, days: DateRange, *, days_before: int = 0) -> Durations:
        rows = self.data.read(LINK_TIMES, days, days_before=days_before)
        link, running_s = rows["link_index"].to_numpy(), rows["running_s"].to_numpy()
        return Durations.of(link, to_epoch_s(rows["known_time"]), running_s, self.data.pattern.links)

    def observed_steps(self, times: Durations, days: DateRange) -> np.ndarray:
        steps = np.unique(times.known_s // self.settings.step_s).astype(np.int64)
        steps = steps[self.data.clock(steps * self.settings.step_s).on(days)]
        require_enough(len(steps), "time steps with a link time", days)
        return steps

    def ahead(self, origins: np.ndarray) -> np.ndarray:
        return origins[..., None] + np.arange(self.settings.steps_out)

    def observed_s(self, times: Durations, steps: np.ndarray) -> np.ndarray:
        """The mean on each link, along a new last axis; NaN where no bus drove it."""
        distinct, place = np.unique(steps, return_inverse=True)
        return times.means_s((distinct + 1) * self.settings.step_s, self.settings.step_s)[place]

    def usual_s(self, steps: np.ndarray, profile: np.ndarray) -> np.ndarray:
        return look_up_profile(profile, self.data.clock((steps + 0.5) * self.settings.step_s))

    def detrend(self, times: Durations, steps: np.ndarray) -> np.ndarray:
        """Equation 3."""
        deviations = (self.observed_s(times, steps) - self.usual_s(steps, self.trend_s)) / self.spread_s
        return deviations.clip(-_MOST_DEVIATION, _MOST_DEVIATION).astype(np.float32)

    def _pairs(self, days: DateRange, stride: int) -> Pairs:
        times = self.read(days, days_before=1)
        first = self.observed_steps(times, days)[::stride, None]
        inputs = self.detrend(times, first + np.arange(-self.settings.steps_in, _ORIGINS_PER_WINDOW - 1))
        targets = self.detrend(times, self.ahead(first + np.arange(_ORIGINS_PER_WINDOW)))
        # Weighted back into seconds, since the route's time is the sum of its links'.
        return Pairs(np.nan_to_num(inputs), targets, (self.spread_s**2).astype(np.float32))
