"""What each ping's route and trip say about the paths that it may be on."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.atlas import NONE, Atlas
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
    pings: pa.Table, time_s: np.ndarray, starts_spell: np.ndarray, atlas: Atlas, schedule: Schedule
) -> Claims:
    days = schedule.days_of(time_s)
    starts_block = starts_spell | changes(pings["route_id"]) | changes(pings["trip_id"])
    starts_block[1:] |= days[1:] != days[:-1]
    firsts = np.flatnonzero(starts_block)
    feeds = {day: atlas.feed_on(day) for day in np.unique(np.add.outer(days[firsts], (-1, 0, 1))).tolist()}

    def feed_for(trip_id: str | None, day: int, at_s: float) -> int:
        """Where one version gives way to another, a trip in the small hours may be of either."""
        for other in (day, day - 1, day + 1) if feeds[day - 1] != feeds[day + 1] else ():
            if (trip := atlas.trip_named(feeds[other], trip_id)) != NONE:
                starts, times_s = schedule.departures_s
                first_s, last_s = times_s[[starts[trip], starts[trip + 1] - 1]] + schedule.origin_s(other)
                if first_s - _TRIP_MARGIN_S <= at_s <= last_s + _TRIP_MARGIN_S:
                    return feeds[other]
        return feeds[day]

    routes, trip_ids = (pings[name].take(firsts).to_pylist() for name in ("route_id", "trip_id"))
    said = zip(routes, trip_ids, days[firsts].tolist(), time_s[firsts].tolist(), strict=True)
    claims = [atlas.claim(feed_for(trip_id, day, at_s), route, trip_id) for route, trip_id, day, at_s in said]
    first, end, trip, path = np.array([claim[:4] for claim in claims], np.int32).T
    blocks = np.repeat(np.arange(len(firsts), dtype=np.int32), np.diff(np.r_[firsts, len(time_s)]))
    return Claims(
        blocks,
        starts_spell[firsts].cumsum(),
        first,
        end,
        trip,
        path,
        pa.array([claim.refusal for claim in claims], pa.string()),
    )
