"""What each ping's route and trip ids say about the paths that it may be on."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import mark_changes
from bustr_transit.matching.path_index import NONE
from bustr_transit.matching.schedule import DAY_SHIFTS, Schedule

# How long before its first stop or after its last a bus may report a trip.
_TRIP_MARGIN_S = 3600.0


@dataclass(frozen=True)
class ReportedIds:
    """The `AllowedPaths` of each group of consecutive pings with one trace, date, route and trip.

    Five pings that report trips A, A, A, B, B have `groups` [0, 0, 0, 1, 1]. The other fields then have two
    values, and `trip[groups]` is the trip of each ping.
    """

    groups: np.ndarray
    trace: np.ndarray
    first: np.ndarray
    end: np.ndarray
    trip: np.ndarray
    path: np.ndarray
    rejection: pa.Array


def resolve_reported_ids(
    pings: pa.Table, time_s: np.ndarray, starts_trace: np.ndarray, schedule: Schedule
) -> ReportedIds:
    """Look up the route and trip ids of rows of `pings`, once for each distinct pair."""
    days = schedule.find_service_days(time_s)
    starts_group = starts_trace | mark_changes(pings["route_id"]) | mark_changes(pings["trip_id"])
    starts_group[1:] |= days[1:] != days[:-1]
    firsts = np.flatnonzero(starts_group)
    routes, trip_ids = (pings[name].take(firsts).to_pylist() for name in ("route_id", "trip_id"))
    feeds = _choose_feeds(trip_ids, days[firsts], time_s[firsts], schedule)

    distinct: dict[tuple[int, str | None, str | None], int] = {}
    rows = np.array(
        [distinct.setdefault(ids, len(distinct)) for ids in zip(feeds, routes, trip_ids, strict=True)]
    )
    *numbers, rejections = zip(*(schedule.index.find_allowed_paths(*ids) for ids in distinct), strict=True)
    first, end, trip, path = np.array(numbers, np.int32)[:, rows]
    return ReportedIds(
        groups=np.repeat(np.arange(len(firsts)), np.diff(np.r_[firsts, len(time_s)])),
        trace=starts_trace[firsts].cumsum(),
        first=first,
        end=end,
        trip=trip,
        path=path,
        rejection=pa.array(rejections, pa.string()).take(rows),
    )


def _choose_feeds(
    trip_ids: list[str | None], days: np.ndarray, time_s: np.ndarray, schedule: Schedule
) -> list[int]:
    """Return each group's feed version, which is usually the one in force on its date.

    On the night that one version gives way to another, it is whichever has the reported trip under way.
    """
    index = schedule.index
    distinct, rows = np.unique(days, return_inverse=True)
    nearby = np.array([[index.find_feed(day + shift) for shift in DAY_SHIFTS] for day in distinct.tolist()])
    nearby = nearby[rows]  # for each group, the versions of its own date, the one before and the one after
    feeds = nearby[:, 0].tolist()
    starts, departures_s = schedule.departures_s
    for group in np.flatnonzero((nearby != nearby[:, :1]).any(axis=1)).tolist():
        for shift, feed in zip(DAY_SHIFTS, nearby[group].tolist(), strict=True):
            if (trip := index.find_trip(feed, trip_ids[group])) != NONE:
                at_s = time_s[group] - schedule.find_origin_s(int(days[group]) + shift)
                first_s, last_s = departures_s[starts[trip]], departures_s[starts[trip + 1] - 1]
                if first_s - _TRIP_MARGIN_S <= at_s <= last_s + _TRIP_MARGIN_S:
                    feeds[group] = feed
                    break
    return feeds
