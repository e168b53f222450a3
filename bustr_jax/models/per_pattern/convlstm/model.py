"""Every link's running time in the next few time steps. A link time counts in the step when it was known."""

from functools import partial

import numpy as np
import optax
from flax import nnx

from bustr_jax.models.per_pattern.convlstm.network import EncoderDecoder
from bustr_jax.models.per_pattern.convlstm.trend import fit_trend
from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import Durations
from bustr_jax.models.per_pattern.profile import look_up_profile
from bustr_jax.models.per_pattern.regression import Pairs, make_regression, predict_rows
from bustr_jax.training.fit import fit_network
from bustr_transit.arrow import to_epoch_s
from schemas.tables.links import LINK_TIMES
from schemas.weeks import DateRange

_ORIGINS_PER_WINDOW = 8
# In standard deviations. A bus that breaks down says little about the next one, and would swamp the rest.
_MOST_DEVIATION = 8.0
# Without the bias correction the first steps are three times too long.
_RMSPROP = partial(optax.rmsprop, bias_correction=True)


class ConvLstm(PatternModel):
    """The model `convlstm`: a network predicts how far each link will be from its usual time.

    Time steps are numbered from the epoch. An origin is the first step that a forecast covers.
    """

    trend_s: np.ndarray  # the profile of usual running times
    spread_s: np.ndarray  # each link's standard deviation

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.settings = data.tasks.convlstm
        self.network = EncoderDecoder(self.settings, nnx.Rngs(data.seed))

    def fit(self) -> None:
        """Fit the usual times, and then the network to the deviations from them."""
        data = self.data
        times = self.read(data.split.train)
        require_enough(len(times.place), "link times", data.split.train)
        when = data.clock(times.known_s)
        self.trend_s, self.spread_s = fit_trend(times.place, when, times.duration_s, data.pattern.links)
        self.fit_weights(self.network, "convlstm")

    def fit_weights(self, network: EncoderDecoder, name: str) -> None:
        """Fit a network to this pattern's deviations: the model's own, or a baseline."""
        split = self.data.split
        train, validation = (
            self._make_pairs(split.train, 1),
            self._make_pairs(split.validation, _ORIGINS_PER_WINDOW),
        )
        objective = make_regression(validation, power=2, optimizer=_RMSPROP)
        fit_network(network, train.to_dataset(), objective, self.settings, self.data, phase=name)

    def forecast_s(
        self, times: Durations, origins: np.ndarray, network: EncoderDecoder | None = None
    ) -> np.ndarray:
        """Forecast running times shaped (origin, step ahead, link), from the steps before each origin."""
        behind = origins[:, None] + np.arange(-self.settings.steps_in, 0)
        deviations = predict_rows(network or self.network, np.nan_to_num(self.detrend(times, behind)))[:, 0]
        return np.maximum(
            self.look_up_usual_s(self.list_steps_ahead(origins), self.trend_s) + deviations * self.spread_s, 0
        )

    def read(self, days: DateRange, *, days_before: int = 0) -> Durations:
        """Read the pattern's running times from `link_times`."""
        rows = self.data.read(LINK_TIMES, days, days_before=days_before)
        link, running_s = rows["link_index"].to_numpy(), rows["running_s"].to_numpy()
        return Durations.of(link, to_epoch_s(rows["known_time"]), running_s, self.data.pattern.links)

    def find_observed_steps(self, times: Durations, days: DateRange) -> np.ndarray:
        """Find the steps of these days in which some link time became known."""
        steps = np.unique(times.known_s // self.settings.step_s).astype(np.int64)
        steps = steps[self.data.clock(steps * self.settings.step_s).on(days)]
        require_enough(len(steps), "time steps with a link time", days)
        return steps

    def list_steps_ahead(self, origins: np.ndarray) -> np.ndarray:
        """List the steps that each origin's forecast covers, along a new last axis."""
        return origins[..., None] + np.arange(self.settings.steps_out)

    def average_by_step_s(self, times: Durations, steps: np.ndarray) -> np.ndarray:
        """Average the times of each step by link, along a new last axis; NaN where no bus drove it."""
        distinct, place = np.unique(steps, return_inverse=True)
        return times.means_s((distinct + 1) * self.settings.step_s, self.settings.step_s)[place]

    def look_up_usual_s(self, steps: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """Look up each link's time in a profile at the middle of each step, along a new last axis."""
        return look_up_profile(profile, self.data.clock((steps + 0.5) * self.settings.step_s))

    def detrend(self, times: Durations, steps: np.ndarray) -> np.ndarray:
        """Express link times in standard deviations from the usual (equation 3)."""
        deviations = (
            self.average_by_step_s(times, steps) - self.look_up_usual_s(steps, self.trend_s)
        ) / self.spread_s
        return deviations.clip(-_MOST_DEVIATION, _MOST_DEVIATION).astype(np.float32)

    def _make_pairs(self, days: DateRange, stride: int) -> Pairs:
        """Make a window at every `stride`-th observed step, with targets for each of its origins."""
        times = self.read(days, days_before=1)
        first = self.find_observed_steps(times, days)[::stride, None]
        inputs = self.detrend(times, first + np.arange(-self.settings.steps_in, _ORIGINS_PER_WINDOW - 1))
        targets = self.detrend(times, self.list_steps_ahead(first + np.arange(_ORIGINS_PER_WINDOW)))
        # Weighted back into seconds, since the route's time is the sum of its links'.
        return Pairs(np.nan_to_num(inputs), targets, (self.spread_s**2).astype(np.float32))
