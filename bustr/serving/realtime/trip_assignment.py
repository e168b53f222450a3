"""Which departure of which trip each bus is on, which have no bus, and which are cancelled."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from bustr.serving.departures import list_timed_departures
from bustr.serving.realtime.cancellations import Cancellation
from bustr.serving.realtime.forecasts import TripInstance
from bustr_transit.arrow import Lists, index_in
from bustr_transit.matching.reported_ids import ADDED
from bustr_transit.timetable import Feed
from schemas.weeks import service_day_origin_s

# Riders plan about this far ahead on live times.
_AHEAD_S = 3600.0
# A trip may still be waiting for its block's late bus this long after it should have ended.
_OVERDUE_S = 3600.0
# Matching again may move a bus back a little. Further back than this, it has begun another trip.
_SETBACK_M = 500.0

Row = dict[str, Any]


class TripAssignment:
    """Pairs buses with trips, and remembers the pairs from one message to the next."""

    def __init__(self) -> None:
        # By vehicle, its last trip and its trajectory at that time.
        self._latest: dict[str, tuple[TripInstance, Row]] = {}
        self._served: dict[str, date] = {}  # by name, the trips that a bus has been seen on
        self._cancelled: dict[str, tuple[TripInstance, float]] = {}  # by name, each with its scheduled end
        self._departures = lru_cache(6)(list_timed_departures)

    def assign(self, feed: Feed, trajectories: pa.Table, latest_pings: pa.Table) -> dict[int, TripInstance]:
        """Give each row of `trajectories` that has a trip its instance. No instance goes to two buses."""
        rows, records = index_in(trajectories["trip_id"], feed.trips["trip_id"]), trajectories.to_pylist()
        pings = latest_pings.append_column(
            "is_listed", [index_in(latest_pings["trip_id"], feed.trips["trip_id"]) >= 0]
        )
        said = {ping["vehicle_id"]: ping for ping in pings.to_pylist()}
        trips: dict[str, tuple[int, TripInstance]] = {}
        # A bus that names the trip has the better claim, then the one that was seen on it for longer.
        for at in sorted(
            range(len(records)),
            key=lambda at: (not records[at]["trip_is_reported"], records[at]["start_time"]),
        ):
            trajectory, ping = records[at], said[records[at]["vehicle_id"]]
            if rows[at] >= 0:
                trip = self._identify_trip(feed, int(rows[at]), trajectory, ping)
            elif ping["schedule_relationship"] in ADDED and ping["trip_id"] and not ping["is_listed"]:
                trip = _describe_added_trip(trajectory, ping)
            else:
                continue
            while trip.name in trips and trip.row is not None and trip.origin_s is None:
                trip = replace(trip, start_s=(trip.start_s or 0) + 1)
            # A cancellation stands against a guess, but not against a bus that says that it runs the trip.
            if trajectory["trip_is_reported"]:
                self._cancelled.pop(trip.name, None)
            if trip.name not in self._cancelled:
                trips.setdefault(trip.name, (at, trip))
                self._latest[trajectory["vehicle_id"]], self._served[trip.name] = (trip, trajectory), trip.day
        return dict(sorted(trips.values(), key=lambda assigned: assigned[0]))

    def cancel(self, feed: Feed, day: date, cancellations: Sequence[Cancellation], now_s: float) -> None:
        """Remember which of a day's trips are cancelled. No date means one within the next 12 hours."""
        if not cancellations:
            return
        day_s = service_day_origin_s(day, feed.timezone)
        for trip, start_s, end_s in self._list_trips(feed, day, now_s, np.inf):
            today = day if start_s - now_s < 12 * 3600 else date.min
            if any(said.names(trip, start_s - day_s, today) for said in cancellations):
                self._cancelled[trip.name] = trip, end_s

    def list_cancelled(self, now_s: float) -> list[TripInstance]:
        """List the cancelled trips that the timetable would still show."""
        return [trip for trip, end_s in self._cancelled.values() if end_s >= now_s]

    def find_unserved(
        self, feed: Feed, day: date, now_s: float, blocks_with_bus: list[str]
    ) -> tuple[list[TripInstance], np.ndarray]:
        """List the day's trips that are under way or soon due and never had a bus, and when each leaves."""
        has_bus = index_in(feed.trips["block_id"], pa.array(blocks_with_bus, pa.string())) >= 0
        found = [
            (trip, start_s)
            for trip, start_s, end_s in self._list_trips(feed, day, now_s - _OVERDUE_S, now_s + _AHEAD_S)
            if (end_s >= now_s or has_bus[trip.row])
            and trip.name not in self._served
            and trip.name not in self._cancelled
        ]
        return [trip for trip, _ in found], np.array([start_s for _, start_s in found])

    def forget_before(self, day: date) -> None:
        """Forget the trips of service days more than one before `day`."""
        since = day - timedelta(days=1)
        self._served = {name: on for name, on in self._served.items() if on >= since}
        self._cancelled = {name: held for name, held in self._cancelled.items() if held[0].day >= since}

    def _list_trips(
        self, feed: Feed, day: date, from_s: float, to_s: float
    ) -> Iterator[tuple[TripInstance, float, float]]:
        """Yield a day's timed departures that run between two instants, with when each starts and ends."""
        rows, leaves_s = self._departures(feed, day)
        times_s, day_s = Lists.of(feed.trips["departures_s"]), service_day_origin_s(day, feed.timezone)
        origins_s = day_s + leaves_s - times_s.firsts[rows]
        ends_s = origins_s + times_s.lasts[rows]
        due = np.flatnonzero((day_s + leaves_s <= to_s) & (ends_s >= from_s))
        listed = feed.trips.select(["trip_id", "route_id", "direction_id", "window_starts_s"]).take(rows[due])
        for at, trip in zip(due, listed.to_pylist(), strict=True):
            start_s = int(leaves_s[at]) if trip.pop("window_starts_s") else None
            instance = TripInstance(int(rows[at]), **trip, day=day, start_s=start_s, origin_s=origins_s[at])
            yield instance, day_s + leaves_s[at], ends_s[at]

    def _identify_trip(self, feed: Feed, row: int, trajectory: Row, ping: Row) -> TripInstance:
        """Tell which departure of its trip a trajectory is. Only a frequency-based trip has several."""
        origin_s = trajectory["schedule_origin_time"].timestamp()
        columns = ["direction_id", "window_starts_s", "window_is_exact", "departures_s"]
        direction_id, opens_s, is_exact, departures_s = (
            feed.trips.slice(row, 1).select(columns).to_pylist()[0].values()
        )
        trip = replace(_describe_trip(trajectory), row=row, direction_id=direction_id, origin_s=origin_s)
        if not opens_s:
            return trip
        start_s = max(round(origin_s + departures_s[0] - service_day_origin_s(trip.day, feed.timezone)), 0)
        if is_exact[max(np.searchsorted(opens_s, start_s, "right") - 1, 0)]:
            return replace(trip, start_s=start_s)
        # Consumers know such a trip by its start time, which must then stay as it was first published.
        before, then = self._latest.get(trajectory["vehicle_id"], (None, trajectory))
        if ping["start_time_s"] is not None and ping["trip_id"] in (None, trip.trip_id):
            start_s = ping["start_time_s"]
        elif before and before.trip_id == trip.trip_id and _continues(then, trajectory):
            return replace(before, row=row, seen_s=trip.seen_s)
        return replace(trip, start_s=start_s, origin_s=None)


def _describe_trip(trajectory: Row) -> TripInstance:
    return TripInstance(
        row=None,
        trip_id=trajectory["trip_id"],
        route_id=trajectory["route_id"],
        direction_id=trajectory["direction_id"],
        day=trajectory["service_date"],
        start_s=None,
        origin_s=None,
        vehicle_id=trajectory["vehicle_id"],
        seen_s=trajectory["end_time"].timestamp(),
    )


def _describe_added_trip(trajectory: Row, ping: Row) -> TripInstance:
    """An extra trip goes by the id, date and time that its bus gives it."""
    trip = _describe_trip(trajectory)
    return replace(
        trip, trip_id=ping["trip_id"], day=ping["start_date"] or trip.day, start_s=ping["start_time_s"]
    )


def _continues(then: Row, now: Row) -> bool:
    is_soon = now["start_time"] <= then["end_time"] + timedelta(minutes=10)
    return bool(is_soon and now["end_m"] >= then["end_m"] - _SETBACK_M)
