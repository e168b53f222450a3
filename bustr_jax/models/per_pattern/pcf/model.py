"""The two components of a journey on one pattern: the wait for its bus, and the ride."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.fitting import Method, Pairs, apply, fit_network, fit_range, scale_to_range
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.models.per_pattern.pcf.rides import RideLstm, Rides, describe, read_pieces, usual_ride_s
from bustr_jax.models.per_pattern.pcf.transfers import rank_connected
from bustr_jax.models.per_pattern.pcf.waits import Waits
from bustr_jax.models.per_pattern.profile import fit_profile
from schemas.config.tasks import Tasks
from schemas.tables.links import HEADWAYS
from schemas.tables.movement import STOP_VISITS
from schemas.weeks import DateRange

_TRAINING_RIDES, _VALIDATION_RIDES = 60_000, 5000  # drawn; about half have their stops in order
# A rider asks before the wait, and before any earlier ride.
_MOST_NOTICE_S = 1800.0


class Pcf(PatternModel):
    profile: np.ndarray
    ranges: np.ndarray
    error_s: np.ndarray  # the LSTM's MAE on the validation days

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.network = RideLstm(data.tasks.pcf, nnx.Rngs(data.seed))
        self.past_days = DateRange(data.split.train.first, data.split.validation.last)

    @classmethod
    def rank(cls, lines: Sequence[PatternInfo], tasks: Tasks) -> Iterator[PatternInfo]:
        return rank_connected(lines, tasks)

    def fit(self) -> None:
        data, split = self.data, self.data.split
        pieces = read_pieces(data, split.train)
        require_enough(len(pieces.place), "link times", split.train)
        self.profile = fit_profile(pieces.place, data.clock(pieces.known_s), pieces.duration_s, pieces.places)
        parts = self._pairs(split.train, _TRAINING_RIDES), self._pairs(split.validation, _VALIDATION_RIDES)
        self.ranges = fit_range(parts[0].inputs)
        train, validation = (part._replace(inputs=self._scale(part.inputs)) for part in parts)
        fit_network(self.network, "pcf", (train, validation), Method(1), data.tasks.pcf, data)
        errors = abs(apply(self.network, validation.inputs) - validation.targets)
        self.error_s = np.array(np.mean(errors * validation.weights))

    def ride_s(self, rides: Rides, days: DateRange) -> np.ndarray:
        """For rides that are asked about on these days."""
        records = describe(self.data, self.profile, read_pieces(self.data, days, days_before=1), rides)
        return usual_ride_s(self.data, self.profile, rides) * apply(self.network, self._scale(records))

    def runs(self, days: DateRange) -> VisitGrid:
        return VisitGrid.of(self.data.read(STOP_VISITS, days), len(self.data.pattern.stop_ids))

    @cached_property
    def waits(self) -> Waits:
        days = self.past_days
        return Waits(self.data, days, self.runs(days), self.data.read(HEADWAYS, days))

    def _scale(self, records: np.ndarray) -> np.ndarray:
        """The riding time is a log ratio already, and keeps its 0 for "as usual"."""
        return np.concatenate([4 * records[..., :1], scale_to_range(records, self.ranges)[..., 1:]], axis=-1)

    def _pairs(self, days: DateRange, draws: int) -> Pairs:
        """Rides on real buses. Weighting each by its usual time makes the loss an MAE in seconds."""
        data, runs, random = self.data, self.runs(days), np.random.default_rng(self.data.seed)
        require_enough(np.isfinite(runs.known_s).sum(), "stop visits", days)
        run = random.integers(len(runs.known_s), size=draws)
        board, alight = random.integers(len(data.pattern.stop_ids), size=(2, draws))
        actual_s = runs.arrival_s[run, alight] - runs.departure_s[run, board]
        seen = (board < alight) & (actual_s > 0)
        require_enough(seen.sum(), "rides", days)
        boarding_s = runs.departure_s[run, board][seen]
        asked_s = boarding_s - random.uniform(0, _MOST_NOTICE_S, len(boarding_s))
        rides = Rides(board[seen], alight[seen], asked_s, boarding_s)
        usual_s = usual_ride_s(data, self.profile, rides)
        records = describe(data, self.profile, read_pieces(data, days, days_before=1), rides)
        return Pairs(records, actual_s[seen] / usual_s, usual_s)
