"""Predictions as a GTFS-Realtime TripUpdates message."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor, TripUpdate

from bustr.serving.driving import StopTimes
from bustr_transit.clock import format_gtfs_time
from bustr_transit.features.quanta import QuantumIndex

# Missing a bus costs a rider far more than waiting for it, so a time is early by this share of its margin.
_EARLY_SHARE = 0.3


@dataclass(frozen=True)
class TripInstance:
    """One departure of a scheduled trip on one day, with the bus that drives it if that is known."""

    row: int  # of the feed's trips
    trip_id: str
    day: date
    start_s: int | None  # tells apart the departures of a frequency-based trip
    origin_s: float | None  # what its scheduled times count from; None if it keeps only a headway
    vehicle_id: str | None = None
    seen_s: float | None = None

    @property
    def start_time(self) -> str | None:
        """The `start_time` of GTFS-Realtime, which only a frequency-based trip has."""
        return None if self.start_s is None else format_gtfs_time(self.start_s)

    @property
    def name(self) -> str:
        """An id that is unique within a message."""
        return "-".join(filter(None, (self.trip_id, f"{self.day:%Y%m%d}", self.start_time)))


@dataclass(frozen=True)
class Forecast:
    """The predicted stop times of some trips of one GTFS version. Bus `b` of `calls` drives `trips[b]`."""

    quantum_index: QuantumIndex
    trips: list[TripInstance]
    pattern: np.ndarray
    start_s: np.ndarray  # what each trip's calls count from
    calls: StopTimes
    start_margin_s: float


def build_message(forecasts: Iterable[Forecast], now_s: int) -> Any:
    """Build a full-dataset `FeedMessage`, with an entity for each trip that has stops ahead of it."""
    message = FeedMessage()
    header = message.header
    header.gtfs_realtime_version, header.incrementality, header.timestamp = "2.0", header.FULL_DATASET, now_s
    for forecast in forecasts:
        for trip, update in _build_updates(forecast, now_s):
            message.entity.add(id=trip.name, trip_update=update)
    return message


def _build_updates(forecast: Forecast, now_s: int) -> Iterator[tuple[TripInstance, Any]]:
    calls, network = forecast.calls, forecast.quantum_index.network
    margin_s = np.nan_to_num(calls.margin_s)
    from_s = forecast.start_s[calls.bus] - _EARLY_SHARE * margin_s
    columns = (
        calls.stop_index,
        np.rint(from_s + calls.arrival_s).astype(int),
        np.rint(from_s + calls.departure_s).astype(int),
        np.where(np.isnan(calls.margin_s), 0, np.hypot(margin_s, forecast.start_margin_s)).astype(int),
    )
    times = np.column_stack(columns).tolist()
    listed = network.feed.trips.take(pa.array([trip.row for trip in forecast.trips], pa.int64())).to_pylist()
    stop_ids = network.paths["stop_ids"].take(forecast.pattern).to_pylist()
    for bus, (trip, timetable) in enumerate(zip(forecast.trips, listed, strict=True)):
        update, free_s = _describe_trip(trip, timetable, now_s), now_s
        for index, arrival_s, departure_s, uncertainty_s in times[calls.bounds[bus] : calls.bounds[bus + 1]]:
            if trip.vehicle_id is None and departure_s < now_s:
                continue  # with no bus to say otherwise, it has been there
            call = update.stop_time_update.add(
                stop_sequence=timetable["stop_sequences"][index], stop_id=stop_ids[bus][index]
            )
            call.arrival.time = max(arrival_s, free_s)
            call.departure.time = max(departure_s, call.arrival.time)
            free_s = call.departure.time + 1
            if uncertainty_s:
                call.arrival.uncertainty = call.departure.uncertainty = uncertainty_s
            if trip.origin_s is None:
                call.schedule_relationship = call.UNSCHEDULED
            elif trip.start_s is None:
                call.arrival.delay = round(call.arrival.time - trip.origin_s - timetable["arrivals_s"][index])
                call.departure.delay = round(
                    call.departure.time - trip.origin_s - timetable["departures_s"][index]
                )
        if update.stop_time_update:
            yield trip, update


def _describe_trip(trip: TripInstance, timetable: dict[str, Any], now_s: int) -> Any:
    descriptor = TripDescriptor(
        trip_id=trip.trip_id,
        route_id=timetable["route_id"],
        direction_id=timetable["direction_id"],
        start_date=f"{trip.day:%Y%m%d}",
        start_time=trip.start_time,
        schedule_relationship="UNSCHEDULED" if trip.origin_s is None else "SCHEDULED",
    )
    vehicle = {"id": trip.vehicle_id} if trip.vehicle_id else None
    return TripUpdate(trip=descriptor, vehicle=vehicle, timestamp=min(int(trip.seen_s or now_s), now_s))
