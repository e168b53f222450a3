"""Lines and trips laid out in metres, which become a network by way of real GTFS files."""

import csv
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bustr_transit.clock import format_gtfs_time
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.geometry import interpolate_points, measure_along
from bustr_transit.network.build import build_networks
from schemas.config import load_config
from tests.bustr_transit.matching.town import HOUR, PLANE, ZONE

CRUISE_MPS, DWELL_S = 8, 20  # of the timetable


@dataclass
class Line:
    """A shape, and the stops that are served on it. Stops at the same point share an id."""

    name: str
    points: list
    route: str = "1"
    stops_m: list | None = None  # by default, every 500 m from end to end
    waits_s: dict = field(default_factory=dict)  # timetabled, by stop index, in place of the usual dwell
    direction: int = 0

    def __post_init__(self):
        self.shape = np.array(self.points, float)
        self.along_m = measure_along(self.shape)
        if self.stops_m is None:
            self.stops_m = [*np.arange(0, self.along_m[-1] - 100, 500), self.along_m[-1]]
        self.stops_m = np.array(self.stops_m, float)
        self.stop_ids = [f"{x:.0f}/{y:.0f}" for x, y in self.at(self.stops_m)]

    def at(self, along_m):
        return interpolate_points(self.shape, self.along_m, np.atleast_1d(along_m))

    def between(self, from_m, to_m):
        """The points to drive through, forwards or backwards, after leaving `from_m`."""
        low_m, high_m = sorted((from_m, to_m))
        corners_m = self.along_m[(self.along_m > low_m) & (self.along_m < high_m)]
        return self.at([*(corners_m if from_m < to_m else corners_m[::-1]), to_m])

    def is_second_row(self, stop):
        return stop > 0 and self.stops_m[stop] == self.stops_m[stop - 1]


@dataclass
class Trip:
    """A line's trip, which is due to leave `minutes` after eight o'clock on every day."""

    line: Line
    minutes: float
    block: str = ""

    @property
    def id(self):
        return f"{self.line.name}{self.minutes:+.0f}"

    @property
    def leaves_s(self):
        return 60 * self.minutes

    def list_times_s(self):
        """Arrivals and departures, in seconds after eight o'clock."""
        line, last = self.line, len(self.line.stops_m) - 1
        waits_s = [
            line.waits_s.get(stop, DWELL_S * (0 < stop < last and not line.is_second_row(stop)))
            for stop in range(last + 1)
        ]
        departures_s = self.leaves_s + (line.stops_m - line.stops_m[0]) / CRUISE_MPS + np.cumsum(waits_s)
        return departures_s - waits_s, departures_s


def every(minutes, line, first=0):
    """A line's trips at a headway, from an hour before the `first` to two hours after."""
    return [Trip(line, first + minutes * number) for number in range(-(60 // minutes), 120 // minutes + 1)]


def build_network(trips):
    """Write the trips as a GTFS feed, and read it as the pipeline does."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "gtfs").mkdir()
        for name, rows in _make_files(trips).items():
            with (folder / "gtfs" / f"{name}.txt").open("w", newline="") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(rows)
        (folder / "bustr.toml").write_text('[[agency]]\nid = "town"\ngtfs = "gtfs"\navl = "avl"\n')
        config = load_config(folder / "bustr.toml")
        feeds = [feed for feed, _ in read_feeds(config.agency[0], config.storage)]
        return build_networks(feeds, config.agency[0], config.network, config.storage)[0]


def _make_files(trips):
    lines = {trip.line.name: trip.line for trip in trips}.values()
    weekdays = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
    dates = {"start_date": 20240301, "end_date": 20240331}
    stops = {
        stop_id: {"stop_id": stop_id, "stop_name": stop_id, "stop_lat": latitude, "stop_lon": longitude}
        for line in lines
        for stop_id, latitude, longitude in zip(
            line.stop_ids, *PLANE.to_degrees(line.at(line.stops_m)), strict=True
        )
    }
    return {
        "agency": [{"agency_name": "Town", "agency_url": "https://example.org", "agency_timezone": ZONE}],
        "calendar": [{"service_id": "daily", **dict.fromkeys(weekdays, 1), **dates}],
        "routes": [
            {"route_id": route, "route_short_name": route, "route_type": 3}
            for route in sorted({line.route for line in lines})
        ],
        "stops": list(stops.values()),
        "shapes": [
            {"shape_id": line.name, "shape_pt_lat": north, "shape_pt_lon": east, "shape_pt_sequence": number}
            for line in lines
            for number, (north, east) in enumerate(zip(*PLANE.to_degrees(line.shape), strict=True))
        ],
        "trips": [
            {"route_id": trip.line.route, "service_id": "daily", "trip_id": trip.id}
            | {"shape_id": trip.line.name, "direction_id": trip.line.direction, "block_id": trip.block}
            for trip in trips
        ],
        "stop_times": [row for trip in trips for row in _list_stop_times(trip)],
    }


def _list_stop_times(trip):
    return [
        {"trip_id": trip.id, "stop_id": stop_id, "stop_sequence": number}
        | {"arrival_time": format_gtfs_time(round(8 * HOUR + arrival_s))}
        | {"departure_time": format_gtfs_time(round(8 * HOUR + departure_s))}
        for number, (stop_id, arrival_s, departure_s) in enumerate(
            zip(trip.line.stop_ids, *trip.list_times_s(), strict=True)
        )
    ]
