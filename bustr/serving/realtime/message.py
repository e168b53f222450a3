"""Forecasts as a GTFS-Realtime TripUpdates message."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor, TripUpdate

from bustr.serving.realtime.forecasts import TripForecast, TripInstance
from bustr_transit.clock import format_gtfs_time


def build_message(forecasts: Iterable[TripForecast], cancelled: Iterable[TripInstance], now_s: int) -> Any:
    """Build a full-dataset `FeedMessage`, with an entity for each trip that riders may still expect."""
    message = FeedMessage()
    header = message.header
    header.gtfs_realtime_version, header.incrementality, header.timestamp = "2.0", header.FULL_DATASET, now_s
    for forecast in forecasts:
        if (update := _build_update(forecast, now_s)).stop_time_update:
            message.entity.add(id=forecast.trip.name, trip_update=update)
    for trip in cancelled:
        message.entity.add(
            id=trip.name, trip_update={"trip": _describe(trip, "CANCELED"), "timestamp": now_s}
        )
    return message


def _build_update(forecast: TripForecast, now_s: int) -> Any:
    trip, timetable = forecast.trip, forecast.timetable
    relationship = "ADDED" if timetable is None else "UNSCHEDULED" if trip.origin_s is None else "SCHEDULED"
    update = TripUpdate(
        trip=_describe(trip, relationship),
        vehicle={"id": trip.vehicle_id} if trip.vehicle_id else None,
        timestamp=min(int(trip.seen_s or now_s), now_s),
    )
    is_plain = timetable is not None and trip.start_s is None
    # Consumers differ on whether a trip starts at its first arrival or its first departure.
    if timetable and is_plain and timetable["arrivals_s"][0] == timetable["departures_s"][0]:
        update.trip.start_time = format_gtfs_time(timetable["departures_s"][0])

    uncertainty_s = np.nan_to_num(np.hypot(forecast.margin_s, forecast.start_margin_s))
    times = np.rint(np.column_stack([*forecast.lean_early(), uncertainty_s])).astype(int).tolist()
    free_s = 0
    for index in range(_find_first_to_publish(forecast, [row[1] for row in times], now_s), len(times)):
        arrival_s, departure_s, uncertainty = times[index]
        call = update.stop_time_update.add(
            stop_sequence=timetable["stop_sequences"][index] if timetable else index + 1,
            stop_id=forecast.stop_ids[index],
        )
        is_ahead_of_bus = trip.seen_s is not None and index >= forecast.passed
        call.arrival.time = max(arrival_s, free_s, now_s * is_ahead_of_bus)
        call.departure.time = max(departure_s, call.arrival.time)
        free_s = call.departure.time + 1
        if uncertainty:
            call.arrival.uncertainty = call.departure.uncertainty = uncertainty
        if relationship == "UNSCHEDULED":
            call.schedule_relationship = call.UNSCHEDULED
        elif timetable and is_plain:
            call.arrival.delay = round(call.arrival.time - trip.origin_s - timetable["arrivals_s"][index])
            call.departure.delay = round(
                call.departure.time - trip.origin_s - timetable["departures_s"][index]
            )
    return update


def _find_first_to_publish(forecast: TripForecast, departure_s: list[int], now_s: int) -> int:
    """Skip the stops that are behind the bus, but not while they are still due.

    An app that finds no update for a stop falls back on the timetable, and would show a bus that has gone.
    """
    is_seen = forecast.trip.seen_s is not None
    passed = forecast.passed if is_seen else int(np.searchsorted(departure_s, now_s))
    return min(passed, int(np.searchsorted(forecast.due_s, now_s)))


def _describe(trip: TripInstance, relationship: str) -> Any:
    return TripDescriptor(
        trip_id=trip.trip_id,
        route_id=trip.route_id,
        direction_id=trip.direction_id,
        start_date=f"{trip.day:%Y%m%d}",
        start_time=trip.start_time,
        schedule_relationship=relationship,
    )
