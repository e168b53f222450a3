"""The two components of a journey on one pattern: the wait for its bus, and the ride."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.models.per_pattern.pcf.rides import (
    RideLstm,
    Rides,
    encode_rides,
    read_pieces,
    sum_usual_ride_s,
)
from bustr_jax.models.per_pattern.pcf.transfers import rank_connected
from bustr_jax.models.per_pattern.pcf.waits import Waits
from bustr_jax.models.per_pattern.profile import fit_profile
from bustr_jax.models.per_pattern.regression import Pairs, make_regression, predict_rows
from bustr_jax.models.per_pattern.scaling import fit_range, scale_to_range
from bustr_jax.training.fit import fit_network
from schemas.config.tasks import Tasks
from schemas.tables.links import HEADWAYS
from schemas.tables.movement import STOP_VISITS
from schemas.weeks import DateRange

_TRAINING_RIDES, _VALIDATION_RIDES = 60_000, 5000  # drawn; about half have their stops in order
# A rider asks before the wait, and before any earlier ride.
_MOST_NOTICE_S = 1800.0


class Pcf(PatternModel):
    """The model `pcf` of one pattern. A `Planner` joins several of them into a journey."""

    profile: np.ndarray  # the usual time at each place of `read_pieces`
    ranges: np.ndarray  # of the features, from `fit_range`
    error_s: np.ndarray  # the LSTM's MAE on the validation days

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.network = RideLstm(data.tasks.pcf, nnx.Rngs(data.seed))
        self.past_days = DateRange(data.split.train.first, data.split.validation.last)

    @classmethod
    def rank(cls, patterns: Sequence[PatternInfo], tasks: Tasks) -> Iterator[PatternInfo]:
        """Put patterns that meet one another first, so that there are journeys with transfers."""
        return rank_connected(patterns, tasks)

    def fit(self) -> None:
        """Fit the usual dwells and running times, and then the LSTM to rides on real buses."""
        data, split = self.data, self.data.split
        pieces = read_pieces(data, split.train)
        require_enough(len(pieces.place), "link times", split.train)
        self.profile = fit_profile(pieces.place, data.clock(pieces.known_s), pieces.duration_s, pieces.places)
        parts = (
            self._make_pairs(split.train, _TRAINING_RIDES),
            self._make_pairs(split.validation, _VALIDATION_RIDES),
        )
        self.ranges = fit_range(parts[0].inputs)
        train, validation = (part._replace(inputs=self._scale(part.inputs)) for part in parts)
        objective = make_regression(validation, power=1)
        fit_network(self.network, train.to_dataset(), objective, data.tasks.pcf, data, phase="pcf")
        errors = abs(predict_rows(self.network, validation.inputs) - validation.targets)
        self.error_s = np.array(np.mean(errors * validation.weights))

    def predict_ride_s(self, rides: Rides, days: DateRange) -> np.ndarray:
        """Predict the time of rides that are asked about on these days."""
        records = encode_rides(self.data, self.profile, read_pieces(self.data, days, days_before=1), rides)
        factor = predict_rows(self.network, self._scale(records))
        return sum_usual_ride_s(self.data, self.profile, rides) * factor

    def read_visits(self, days: DateRange) -> VisitGrid:
        """Read the pattern's `stop_visits`."""
        return VisitGrid.of(self.data.read(STOP_VISITS, days), len(self.data.pattern.stop_ids))

    @cached_property
    def waits(self) -> Waits:
        """The waiting-time model, built from the training and validation days."""
        days = self.past_days
        return Waits(self.data, days, self.read_visits(days), self.data.read(HEADWAYS, days))

    def _scale(self, records: np.ndarray) -> np.ndarray:
        """Min-max scale all but the riding time, which is a log ratio and keeps its 0 for "as usual"."""
        return np.concatenate([4 * records[..., :1], scale_to_range(records, self.ranges)[..., 1:]], axis=-1)

    def _make_pairs(self, days: DateRange, draws: int) -> Pairs:
        """Draw rides on real buses. Weighting each by its usual time makes the loss an MAE in seconds."""
        data, visits, random = self.data, self.read_visits(days), np.random.default_rng(self.data.seed)
        require_enough(np.isfinite(visits.known_s).sum(), "stop visits", days)
        trajectory = random.integers(len(visits.known_s), size=draws)
        board, alight = random.integers(len(data.pattern.stop_ids), size=(2, draws))
        actual_s = visits.arrival_s[trajectory, alight] - visits.departure_s[trajectory, board]
        seen = (board < alight) & (actual_s > 0)
        require_enough(seen.sum(), "rides", days)
        boarding_s = visits.departure_s[trajectory, board][seen]
        asked_s = boarding_s - random.uniform(0, _MOST_NOTICE_S, len(boarding_s))
        rides = Rides(board[seen], alight[seen], asked_s, boarding_s)
        usual_s = sum_usual_ride_s(data, self.profile, rides)
        records = encode_rides(data, self.profile, read_pieces(data, days, days_before=1), rides)
        return Pairs(records, actual_s[seen] / usual_s, usual_s)
