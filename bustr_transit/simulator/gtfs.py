"""The city's timetable as GTFS: one version until the late route opens, and one from then on."""

import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from bustr_transit.clock import format_gtfs_time
from bustr_transit.simulator.service import (
    DUTIES,
    FIRST_DAY,
    SERVICES,
    SHAPES,
    Duty,
    Shape,
    SimulatedPeriod,
    schedule_trips,
)
from bustr_transit.simulator.streets import TIMEZONE, Borough, to_degrees
from bustr_transit.simulator.tracking import format_stop_code

_Record = dict[str, Any]
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_URL = "https://example.org/"
_KERB_M = 7.0


def build_gtfs_versions(period: SimulatedPeriod, boroughs: Sequence[Borough]) -> Iterator[tuple[date, bytes]]:
    """Yield each version's first day and its zip."""
    if period.weeks > 1:
        duties = [duty for duty in DUTIES if not duty.route.opens_late]
        calendar = _build_calendar(FIRST_DAY, period.opening_day - timedelta(1))
        yield FIRST_DAY, _zip(calendar | _build_service(duties, boroughs))
    service, last_day = period.cancellation
    calendar = _build_calendar(period.opening_day, last_day)
    calendar["calendar_dates"] = [{"service_id": service, "date": f"{last_day:%Y%m%d}", "exception_type": 2}]
    yield period.opening_day, _zip(calendar | _build_service(DUTIES, boroughs))


def _build_calendar(first: date, last: date) -> dict[str, list[_Record]]:
    start, end = f"{first:%Y%m%d}", f"{last:%Y%m%d}"
    publisher = {"feed_publisher_name": "bustr simulate", "feed_publisher_url": _URL, "feed_lang": "en"}
    return {
        "feed_info": [publisher | {"feed_start_date": start, "feed_end_date": end}],
        "calendar": [
            {"service_id": service}
            | {name: int(weekday in weekdays) for weekday, name in enumerate(_WEEKDAYS)}
            | {"start_date": start, "end_date": end}
            for service, weekdays in SERVICES.items()
        ],
    }


def _build_service(duties: Sequence[Duty], boroughs: Sequence[Borough]) -> dict[str, list[_Record]]:
    routes = dict.fromkeys(duty.route for duty in duties)
    shapes = [(borough, shape) for borough in boroughs for shape in SHAPES if shape.route in routes]
    trips = [
        (borough, duty, trip) for borough in boroughs for duty in duties for trip in schedule_trips(duty)
    ]
    return {
        "agency": [{"agency_name": "Simulated Transit", "agency_url": _URL, "agency_timezone": TIMEZONE}],
        "routes": [
            {
                "route_id": borough.make_id(route.code),
                "route_short_name": borough.make_id(route.code),
                "route_long_name": route.name,
                "route_type": 3,
            }
            for borough in boroughs
            for route in routes
        ],
        "stops": list({stop["stop_id"]: stop for pair in shapes for stop in _list_stops(*pair)}.values()),
        "shapes": [point for pair in shapes for point in _list_shape_points(*pair)],
        "trips": [
            {
                "route_id": borough.make_id(duty.route.code),
                "service_id": duty.service,
                "trip_id": borough.make_id(trip.code),
                "direction_id": trip.shape.direction,
                "block_id": borough.make_id(f"-{DUTIES.index(duty)}"),
                "shape_id": borough.make_id(trip.shape.code),
            }
            for borough, duty, trip in trips
        ],
        "stop_times": [
            {
                "trip_id": borough.make_id(trip.code),
                "arrival_time": clock,
                "departure_time": clock,
                "stop_id": borough.make_id(format_stop_code(block)),
                "stop_sequence": index + 1,
            }
            for borough, _, trip in trips
            for index, block in enumerate(trip.shape.stop_blocks)
            for clock in [format_gtfs_time(trip.times_s[trip.shape.stop_indexes[index]])]
        ],
    }


def _list_stops(borough: Borough, shape: Shape) -> Iterator[_Record]:
    """List a shape's stops, each at the kerb on the right of the bus."""
    metres = borough.to_metres(shape.points)
    steps = np.diff(metres, axis=0)[np.maximum(shape.stop_indexes - 1, 0)]
    rightward = steps[:, ::-1] * [1, -1] / np.hypot(*steps.T)[:, None]
    positions = np.round(to_degrees(metres[shape.stop_indexes] + _KERB_M * rightward), 6)
    for block, latitude, longitude in zip(shape.stop_blocks, *positions, strict=True):
        stop_id = borough.make_id(format_stop_code(block))
        yield {
            "stop_id": stop_id,
            "stop_name": f"Stop {stop_id}",
            "stop_lat": latitude,
            "stop_lon": longitude,
        }


def _list_shape_points(borough: Borough, shape: Shape) -> Iterator[_Record]:
    for index, (latitude, longitude) in enumerate(np.round(to_degrees(borough.to_metres(shape.points)), 6).T):
        yield {
            "shape_id": borough.make_id(shape.code),
            "shape_pt_lat": latitude,
            "shape_pt_lon": longitude,
            "shape_pt_sequence": index + 1,
        }


def _zip(tables: dict[str, list[_Record]]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, records in tables.items():
            text = io.StringIO()
            writer = csv.DictWriter(text, list(records[0]))
            writer.writeheader()
            writer.writerows(records)
            # A bare ZipInfo has a fixed date, so one seed gives the same bytes.
            archive.writestr(zipfile.ZipInfo(f"{name}.txt"), text.getvalue(), zipfile.ZIP_DEFLATED)
    return packed.getvalue()
