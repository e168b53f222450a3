"""Section IV-A: the riding time between any two stops of a pattern, from one LSTM."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bustr_jax.models.per_pattern.data import PatternData
from bustr_jax.models.per_pattern.observed import Durations
from bustr_jax.models.per_pattern.profile import look_up_profile
from bustr_jax.nn.lstm import Lstm
from bustr_transit.arrow import to_epoch_s
from schemas.config.tasks import PcfSettings
from schemas.tables.links import LINK_TIMES
from schemas.weeks import DateRange

_FEATURES = 8
_RECORD_S = 1800
# Records end at the last multiple of this, so that riders who ask at about the same time share them.
_REFRESH_S = 300
# A ride that once took three times as long as usual says no more than one that took twice as long.
_MOST_LOG_RATIO = 0.7


class Rides(NamedTuple):
    """Rides on one pattern, with when each is asked about and when it begins."""

    board: np.ndarray  # stop indexes
    alight: np.ndarray
    asked_s: np.ndarray
    boarding_s: np.ndarray


class RideLstm(nnx.Module):
    """Maps (ride, record, feature) to the ride's time as a multiple of the usual."""

    def __init__(self, settings: PcfSettings, rngs: nnx.Rngs) -> None:
        first, second = settings.hidden_sizes
        self.layers = nnx.Sequential(
            Lstm(_FEATURES, first, rngs),
            nnx.Dropout(settings.dropout, rngs=rngs),
            Lstm(first, second, rngs),
            nnx.Dropout(settings.dropout, rngs=rngs),
        )
        self.head = nnx.Linear(second, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, records: jax.Array) -> jax.Array:
        return jnp.exp(jnp.tanh(self.head(self.layers(records.swapaxes(0, 1))[-1])[:, 0]))


def read_pieces(data: PatternData, days: DateRange, *, days_before: int = 0) -> Durations:
    """Read `link_times` as pieces: place 2k is the dwell at stop k, and 2k + 1 the drive on from it.

    So a ride from stop 1 to stop 3 is the places 3, 4 and 5: from 2 * board + 1 up to 2 * alight.
    """
    rows = data.read(LINK_TIMES, days, days_before=days_before)
    link, known_s = rows["link_index"].to_numpy(), to_epoch_s(rows["known_time"])
    duration_s = np.r_[rows["dwell_s"].to_numpy(), rows["running_s"].to_numpy()]
    return Durations.of(
        np.r_[2 * link, 2 * link + 1], np.tile(known_s, 2), duration_s, 2 * data.pattern.links
    )


def sum_usual_ride_s(data: PatternData, profile: np.ndarray, rides: Rides) -> np.ndarray:
    """Sum the usual times of each ride's pieces, at its time of boarding."""
    totals_s, when = _accumulate(profile, axis=0), data.clock(rides.boarding_s)
    boarded_s = look_up_profile(totals_s, when, 2 * rides.board + 1)
    return np.maximum(look_up_profile(totals_s, when, 2 * rides.alight) - boarded_s, 1)


def encode_rides(data: PatternData, profile: np.ndarray, pieces: Durations, rides: Rides) -> np.ndarray:
    """Encode each ride as (record, feature): for each half hour before asking, a riding time and Table II.

    That riding time is the sum of the pieces that became known in the half hour, and the usual for the
    rest. Waiting for whole rides to end would leave the newest record as old as the ride is long.
    """
    back_s = _RECORD_S * np.arange(data.tasks.pcf.steps_in)[::-1]
    ends_s, record = np.unique(
        (rides.asked_s // _REFRESH_S * _REFRESH_S)[:, None] - back_s, return_inverse=True
    )
    when = data.clock(ends_s - _RECORD_S / 2)
    usual_s, seen_s = look_up_profile(profile, when), pieces.means_s(ends_s, _RECORD_S)
    board, alight = rides.board[:, None], rides.alight[:, None]

    def sum_pieces_s(pieces_s: np.ndarray) -> np.ndarray:
        totals_s = _accumulate(pieces_s, axis=1)
        return np.maximum(totals_s[record, 2 * alight] - totals_s[record, 2 * board + 1], 1)

    ratio = np.log(sum_pieces_s(np.where(np.isnan(seen_s), usual_s, seen_s)) / sum_pieces_s(usual_s))
    pattern = data.pattern
    passed = (
        np.take(n, alight) - np.take(n, board)
        for n in (pattern.stops_m, pattern.intersections, pattern.signals)
    )
    moment = (when.weekday[record], when.time_s[record])
    columns = (ratio.clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO), *moment, alight - board, board, *passed)
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _accumulate(pieces_s: np.ndarray, axis: int) -> np.ndarray:
    return np.cumulative_sum(pieces_s, axis=axis, include_initial=True)
