"""The trips that a feed of positions says will not run."""

from collections.abc import Iterable
from datetime import date
from typing import Any, NamedTuple

import pyarrow as pa

from bustr.serving.realtime.forecasts import TripInstance
from bustr_transit.feeds.gtfs.fields import parse_seconds


class Cancellation(NamedTuple):
    """A `TripDescriptor` that is marked CANCELED or DELETED. What it leaves out is empty or None."""

    trip_id: str
    route_id: str
    direction_id: int | None
    start_date: str
    start_s: int | None

    def names(self, trip: TripInstance, leaves_s: float, today: date) -> bool:
        """Tell whether it means this departure, which leaves at a GTFS time. No date means today's."""
        if self.start_date != f"{trip.day:%Y%m%d}" and (self.start_date or trip.day != today):
            return False
        if self.trip_id:
            return self.trip_id == trip.trip_id and trip.start_s in (None, self.start_s)
        is_on_route = self.route_id == trip.route_id and self.direction_id in (None, trip.direction_id)
        return is_on_route and self.start_s == leaves_s


def read_cancellations(entities: Iterable[Any]) -> list[Cancellation]:
    """Read the cancelled trips of a message's vehicles, and of any trip updates that come with them."""
    trips = [
        trip
        for entity in entities
        for trip in (entity.vehicle.trip, entity.trip_update.trip)
        if trip.schedule_relationship in (trip.CANCELED, trip.DELETED) and not entity.is_deleted
    ]
    clocks_s = parse_seconds(pa.array([str(trip.start_time) for trip in trips], pa.string())).tolist()
    return [
        Cancellation(
            trip.trip_id,
            trip.route_id,
            trip.direction_id if trip.HasField("direction_id") else None,
            trip.start_date,
            int(clock_s) if clock_s >= 0 else None,
        )
        for trip, clock_s in zip(trips, clocks_s, strict=True)
    ]
