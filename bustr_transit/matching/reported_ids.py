"""What each ping's route and trip say about the paths that it may be on."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.schedule import Schedule

# How long before its first stop or after its last a bus may report a trip.
_TRIP_MARGIN_S = 3600.0


@dataclass(frozen=True)
class Claims:
    """Consecutive pings that say the same form a block. Other fields are per block, as in `Claim`."""

    blocks: np.ndarray  # of each ping
    spell: np.ndarray
    first: np.ndarray
    end: np.ndarray
    trip: np.ndarray
    path: np.ndarray
    refusal: pa.Array


def changes(column: pa.ChunkedArray) -> np.ndarray:
    """Whether each value differs from the one before. The first does, and null is like the empty text."""
    values = column.fill_null("")
    return np.r_[True, pc.not_equal(values[1:], values[:-1]).to_numpy()]


def read_claims(
    pings: pa.Table, time_s: np.ndarray, starts_spell: np.ndarray, atlas: PathIndex, schedule: Schedule
) -> Claims:
    days = schedule.days_of(time_s)
    starts_block = starts_spell | changes(pings["route_id"]) | changes(pings["trip_id"])
    starts_block[1:] |= days[1:] != days[:-1]
    firsts = np.flatnonzero(starts_block)
    routes, trip_ids = (pings[name].take(firsts).to_pylist() for name in ("route_id", "trip_id"))
    feeds = _feeds_of(trip_ids, days[firsts], time_s[firsts], atlas, schedule)
    numbers: dict[tuple[int, str | None, str | None], int] = {}
    rows = np.array(
        [numbers.setdefault(said, len(numbers)) for said in zip(feeds, routes, trip_ids, strict=True)]
    )
    *ranges, refusals = zip(*(atlas.claim(*said) for said in numbers), strict=True)
    first, end, trip, path = np.array(ranges, np.int32)[:, rows]
    blocks = np.repeat(np.arange(len(firsts)), np.diff(np.r_[firsts, len(time_s)]))
    refusal = pa.array(refusals, pa.string()).take(rows)
    return Claims(blocks, starts_spell[firsts].cumsum(), first, end, trip, path, refusal)


def _feeds_of(
    trip_ids: list[str | None], days: np.ndarray, time_s: np.ndarray, atlas: PathIndex, schedule: Schedule
) -> list[int]:
    """The version in force. Where one gives way to another, a trip in the small hours may be of either."""
    distinct, rows = np.unique(days, return_inverse=True)
    shifts = (0, -1, 1)
    nearby = np.array([[atlas.feed_on(day + shift) for shift in shifts] for day in distinct.tolist()])[rows]
    feeds = nearby[:, 0].tolist()
    starts, departures_s = schedule.departures_s
    for block in np.flatnonzero((nearby != nearby[:, :1]).any(axis=1)).tolist():
        for shift, feed in zip(shifts, nearby[block].tolist(), strict=True):
            if (trip := atlas.trip_named(feed, trip_ids[block])) != NONE:
                at_s = time_s[block] - schedule.origin_s(int(days[block]) + shift)
                first_s, last_s = departures_s[starts[trip]], departures_s[starts[trip + 1] - 1]
                if first_s - _TRIP_MARGIN_S <= at_s <= last_s + _TRIP_MARGIN_S:
                    feeds[block] = feed
                    break
    return feeds
