"""One trip's stop times, as they stand between the model and the message."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pyarrow as pa

from bustr.serving.driving import StopTimes
from bustr.serving.holding import find_earliest_departures, hold
from bustr_transit.clock import format_gtfs_time
from bustr_transit.network.model import Network

# Missing a bus costs a rider far more than waiting for it, so a time is early by this share of its margin.
EARLY_SHARE = 0.3

_TIMETABLE_COLUMNS = ["block_id", "stop_sequences", "arrivals_s", "departures_s"]


@dataclass(frozen=True)
class TripInstance:
    """One departure of a trip on one day, with the bus that drives it if that is known."""

    row: int | None  # of the feed's trips; None for a trip that was added to the timetable
    trip_id: str
    route_id: str
    direction_id: int | None
    day: date
    start_s: int | None  # tells apart the departures of a frequency-based or added trip
    origin_s: float | None  # what its scheduled times count from; None if it has none
    vehicle_id: str | None = None
    seen_s: float | None = None  # when the bus was last seen, if it is on this trip or surely on its way

    @property
    def start_time(self) -> str | None:
        """`start_s` as GTFS-Realtime writes it."""
        return None if self.start_s is None else format_gtfs_time(self.start_s)

    @property
    def name(self) -> str:
        """An id that is unique within a message."""
        return "-".join(filter(None, (self.trip_id, f"{self.day:%Y%m%d}", self.start_time)))


@dataclass(frozen=True)
class TripForecast:
    """When a trip is at each stop of its pattern, in epoch seconds. It has `passed` the first few."""

    trip: TripInstance
    timetable: dict[str, Any] | None  # the trip's `_TIMETABLE_COLUMNS`
    stop_ids: list[str]
    passed: int
    arrival_s: np.ndarray  # as if it never waited for its time
    departure_s: np.ndarray
    earliest_s: np.ndarray  # before which it does not leave; minus infinity at most stops
    margin_s: np.ndarray  # half the width of the 80% interval of the driving time; NaN if there is none
    start_margin_s: float  # the same for the time from which it is driven

    @property
    def end_s(self) -> float:
        """When it is expected at its last stop."""
        return float(hold(self.arrival_s, self.departure_s, self.earliest_s)[0][-1])

    @property
    def due_s(self) -> np.ndarray:
        """When it is due to leave each stop; minus infinity if it has no times."""
        if self.timetable is None or self.trip.origin_s is None:
            return np.full(len(self.stop_ids), -np.inf)
        return self.trip.origin_s + np.array(self.timetable["departures_s"])

    def lean_early(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the arrivals and departures to publish: a little early, but never ahead of a hold."""
        lean_s = EARLY_SHARE * np.nan_to_num(self.margin_s)
        return hold(self.arrival_s - lean_s, self.departure_s - lean_s, self.earliest_s)

    def delay(self, by_s: float) -> Self:
        """Start the trip later."""
        return replace(self, arrival_s=self.arrival_s + by_s, departure_s=self.departure_s + by_s)

    def pass_stops(self, passed_s: np.ndarray) -> Self:
        """Put in the times at which the bus passed the first stops, which makes them certain."""
        passed = len(passed_s)
        return replace(
            self,
            passed=passed,
            arrival_s=np.r_[passed_s, self.arrival_s[passed:]],
            departure_s=np.r_[passed_s, self.departure_s[passed:]],
            earliest_s=np.r_[np.full(passed, -np.inf), self.earliest_s[passed:]],
            margin_s=np.r_[np.full(passed, np.nan), self.margin_s[passed:]],
        )


def split_by_trip(
    network: Network,
    trips: Sequence[TripInstance],
    pattern: np.ndarray,
    start_s: np.ndarray,
    calls: StopTimes,
    start_margin_s: float,
) -> Iterator[TripForecast]:
    """Make a forecast for each trip from the calls at all its stops, which count from its `start_s`."""
    paths = network.paths.select(["stop_ids", "stops_along_m"]).take(pattern)
    listed = [at for at, trip in enumerate(trips) if trip.row is not None]
    rows = network.feed.trips.take(pa.array([trips[at].row for at in listed], pa.int64()))
    timetables = dict(zip(listed, rows.select(_TIMETABLE_COLUMNS).to_pylist(), strict=True))
    held = find_earliest_departures(rows, paths["stops_along_m"].take(pa.array(listed, pa.int64())), True)
    earliest_s = dict(zip(listed, np.split(held.values, held.starts[1:-1]), strict=False))
    for bus, (trip, stop_ids) in enumerate(zip(trips, paths["stop_ids"].to_pylist(), strict=True)):
        own = slice(*calls.bounds[bus : bus + 2])
        yield TripForecast(
            trip,
            timetables.get(bus),
            stop_ids,
            passed=0,
            arrival_s=start_s[bus] + calls.arrival_s[own],
            departure_s=start_s[bus] + calls.departure_s[own],
            earliest_s=np.full(len(stop_ids), -np.inf)
            if trip.origin_s is None
            else trip.origin_s + earliest_s[bus],
            margin_s=calls.margin_s[own],
            start_margin_s=start_margin_s,
        )
