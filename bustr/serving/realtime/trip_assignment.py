"""Which scheduled trip each bus is on, and which trips have no bus."""

from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from bustr.serving.departures import list_timed_departures
from bustr.serving.realtime.message import TripInstance
from bustr_transit.arrow import Lists, index_in
from bustr_transit.timetable import Feed
from schemas.weeks import service_day_origin_s

# Riders plan about this far ahead on live times.
_AHEAD_S = 3600.0
# Matching again may move a bus back a little. Further back than this, it has begun another trip.
_SETBACK_M = 500.0


class TripAssignment:
    """Pairs buses with trips, and remembers the pairs from one message to the next."""

    def __init__(self) -> None:
        self.reported_starts_s: dict[tuple[str, str], float] = {}
        # By vehicle, its last trip and its trajectory at that time.
        self._latest: dict[str, tuple[TripInstance, dict[str, Any]]] = {}
        self._served: dict[str, date] = {}  # by name, the trips that a bus has been seen on
        self._departures = lru_cache(6)(list_timed_departures)

    def assign(self, feed: Feed, trajectories: pa.Table) -> dict[int, TripInstance]:
        """Give each row of `trajectories` that has a trip its instance. No instance goes to two buses."""
        rows, records = index_in(trajectories["trip_id"], feed.trips["trip_id"]), trajectories.to_pylist()
        trips: dict[str, tuple[int, TripInstance]] = {}
        # A bus that names the trip has the better claim, then the one that was seen on it for longer.
        for at in sorted(
            np.flatnonzero(rows >= 0).tolist(),
            key=lambda at: (not records[at]["trip_is_reported"], records[at]["start_time"]),
        ):
            trip = self._identify_trip(feed, int(rows[at]), records[at])
            while trip.name in trips and trip.origin_s is None:
                trip = replace(trip, start_s=(trip.start_s or 0) + 1)
            trips.setdefault(trip.name, (at, trip))
            self._latest[records[at]["vehicle_id"]], self._served[trip.name] = (trip, records[at]), trip.day
        return dict(sorted(trips.values(), key=lambda assigned: assigned[0]))

    def find_unserved(self, feed: Feed, day: date, now_s: float) -> tuple[list[TripInstance], np.ndarray]:
        """List the day's trips that are under way or soon due and never had a bus, and when each leaves."""
        rows, leaves_s = self._departures(feed, day)
        times_s, day_s = Lists.of(feed.trips["departures_s"]), service_day_origin_s(day, feed.timezone)
        origins_s = day_s + leaves_s - times_s.firsts[rows]
        is_due = (day_s + leaves_s <= now_s + _AHEAD_S) & (origins_s + times_s.lasts[rows] >= now_s)
        listed = feed.trips.select(["trip_id", "window_starts_s"]).take(rows[is_due]).to_pylist()
        trips = [
            TripInstance(
                row=int(rows[at]),
                trip_id=trip["trip_id"],
                day=day,
                start_s=int(leaves_s[at]) if trip["window_starts_s"] else None,
                origin_s=origins_s[at],
            )
            for at, trip in zip(np.flatnonzero(is_due), listed, strict=True)
        ]
        is_free = np.array([trip.name not in self._served for trip in trips], bool)
        return [trip for trip in trips if trip.name not in self._served], (day_s + leaves_s[is_due])[is_free]

    def forget_before(self, day: date) -> None:
        """Forget which trips had a bus, for service days more than one before `day`."""
        self._served = {name: on for name, on in self._served.items() if on >= day - timedelta(days=1)}

    def _identify_trip(self, feed: Feed, row: int, trajectory: dict[str, Any]) -> TripInstance:
        """Tell which departure of its trip a trajectory is. Only a frequency-based trip has several."""
        day, vehicle_id = trajectory["service_date"], trajectory["vehicle_id"]
        origin_s = trajectory["schedule_origin_time"].timestamp()
        trip = TripInstance(
            row=row,
            trip_id=trajectory["trip_id"],
            day=day,
            start_s=None,
            origin_s=origin_s,
            vehicle_id=vehicle_id,
            seen_s=trajectory["end_time"].timestamp(),
        )
        windows = feed.trips.slice(row, 1).select(["window_starts_s", "window_is_exact", "departures_s"])
        opens_s, is_exact, departures_s = windows.to_pylist()[0].values()
        if not opens_s:
            return trip
        start_s = max(round(origin_s + departures_s[0] - service_day_origin_s(day, feed.timezone)), 0)
        reported_s = self.reported_starts_s.get((vehicle_id, trip.trip_id))
        if is_exact[max(np.searchsorted(opens_s, start_s, "right") - 1, 0)]:
            named_s = start_s if reported_s is None else int(reported_s)
            return replace(trip, start_s=named_s, origin_s=origin_s + named_s - start_s)
        # Consumers know such a trip by its start time, which must then stay as it was first published.
        before, then = self._latest.get(vehicle_id, (None, trajectory))
        if reported_s is not None:
            start_s = int(reported_s)
        elif before and before.trip_id == trip.trip_id and _continues(then, trajectory):
            return replace(before, row=row, seen_s=trip.seen_s)
        return replace(trip, start_s=start_s, origin_s=None)


def _continues(then: dict[str, Any], now: dict[str, Any]) -> bool:
    is_soon = now["start_time"] <= then["end_time"] + timedelta(minutes=10)
    return bool(is_soon and now["end_m"] >= then["end_m"] - _SETBACK_M)
