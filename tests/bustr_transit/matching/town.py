"""Small networks and pings laid out in metres, with buses whose every position can be worked out by hand."""

from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from bustr_transit.geometry import Plane, interpolate_points, measure_along
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.model import Network
from bustr_transit.timetable import Feed
from schemas.config.matching import Matching
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.observations import PINGS
from schemas.tables.timetable import PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS

ZONE = "America/Toronto"
PLANE = Plane(43.7, -79.4)
SPEED_MPS = 10  # of the timetable, and of a bus unless a test says otherwise
HOUR = 3600


def at(text):
    """Epoch seconds of a local time."""
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(ZONE)).timestamp()


EIGHT = at("2024-03-05 08:00")  # a Tuesday


@dataclass
class Pattern:
    """A pattern with a stop every 500 m and a segment every 100 m."""

    name: str
    points: list
    route: str = "r1"
    trips: dict = field(default_factory=dict)  # id -> seconds at which it leaves
    window: tuple | None = None  # start, end, headway and whether exact; its trips are then templates
    drawn_from: str = "shape"

    def __post_init__(self):
        self.trips = self.trips or {f"{self.name}-0800": 8 * HOUR}
        self.shape = np.array(self.points, float)
        self.along_m = measure_along(self.shape)
        self.length_m = self.along_m[-1]
        self.stops_m = np.append(np.arange(0, self.length_m - 1, 500), self.length_m)
        self.stop_ids = [f"{x:.0f},{y:.0f}" for x, y in self.at(self.stops_m)]

    def at(self, along_m):
        return interpolate_points(self.shape, self.along_m, along_m)

    def drive(self, start_s=EIGHT, from_m=0, to_m=None, every_s=20):
        """Rows of time, x and y."""
        along_m = np.arange(from_m, (to_m or self.length_m) + 1, SPEED_MPS * every_s)
        return self.track(start_s, along_m, every_s)

    def track(self, start_s, along_m, every_s=20):
        return np.column_stack([start_s + every_s * np.arange(len(along_m)), self.at(along_m)])


def east(**settings):
    return Pattern("east", [(0, 0), (3000, 0)], **settings)


def west(**settings):
    return Pattern("west", [(3000, 10), (0, 10)], **settings)


def network(*patterns, feed_id="feed", first=date(2024, 3, 1), last=date(2024, 11, 30), precedence=0):
    """Routes are named after their ids: `r1` is `Line r1`. There is also a railway, `rail`."""
    shared = {"agency_id": "town", "feed_id": feed_id}
    paths, pattern_rows, trips = [], [], []
    for pattern in patterns:
        of_pattern = shared | {
            "pattern_id": pattern.name,
            "route_id": pattern.route,
            "stop_ids": pattern.stop_ids,
        }
        latitudes, longitudes = PLANE.to_degrees(pattern.shape)
        ends_m = np.append(np.arange(100, pattern.length_m - 1, 100), pattern.length_m)
        pattern_rows.append(of_pattern | {"route_name": f"Line {pattern.route}"})
        paths.append(
            of_pattern
            | {"latitudes": latitudes, "longitudes": longitudes, "points_along_m": pattern.along_m}
            | {
                "drawn_from": pattern.drawn_from,
                "length_m": pattern.length_m,
                "stops_along_m": pattern.stops_m,
            }
            | {"segment_ids": [f"{pattern.name}:{end_m:.0f}" for end_m in ends_m], "segment_ends_m": ends_m}
        )
        names = ("window_starts_s", "window_ends_s", "window_headways_s", "window_is_exact")
        windows = {name: [pattern.window[i]] if pattern.window else [] for i, name in enumerate(names)}
        for trip_id, leaves_s in pattern.trips.items():
            times_s = (leaves_s + pattern.stops_m / SPEED_MPS).astype(int).tolist()
            trips.append(
                of_pattern
                | windows
                | {"trip_id": trip_id, "service_id": "daily", "arrivals_s": times_s, "departures_s": times_s}
                | {"stop_sequences": [10 * (i + 1) for i in range(len(times_s))]}
            )
    routes = sorted({pattern.route for pattern in patterns} | {"rail"})
    days = [first + timedelta(days) for days in range((last - first).days + 1)]
    feed = Feed(
        **shared,
        source="gtfs",
        timezone=ZONE,
        start_date=first,
        end_date=last,
        precedence=precedence,
        routes=ROUTES.build(
            **shared,
            route_id=routes,
            route_name=[f"Line {route}" for route in routes],
            route_type=3,
            is_modelled=[route != "rail" for route in routes],
        ),
        stops=STOPS.empty(),
        patterns=PATTERNS.from_records(pattern_rows),
        trips=TRIPS.from_records(trips),
        service_dates=SERVICE_DATES.build(**shared, service_id="daily", service_date=days),
        shapes=SHAPES.empty(),
    )
    return Network(feed, PATHS.from_records(paths), SEGMENTS.empty())


def pings(*tracks, vehicle="bus", route="r1", trip=None):
    time_s, x, y = np.concatenate(tracks).T
    latitudes, longitudes = PLANE.to_degrees(np.column_stack([x, y]))
    return PINGS.build(
        agency_id="town",
        week="2024-W10",
        vehicle_id=vehicle,
        event_time=np.rint(time_s * 1e6).astype(np.int64),
        latitude=latitudes,
        longitude=longitudes,
        route_id=route,
        trip_id=trip,
        source="avl.csv",
    )


class Result:
    """Each table as a data frame under its own name, with instants as seconds after `EIGHT`."""

    def __init__(self, rows):
        for table, values in rows.items():
            assert values.schema == table.schema
            frame = values.to_pandas()
            for name in frame.select_dtypes("datetimetz"):
                frame[name] = values[name].cast("int64").to_numpy() / 1e6 - EIGHT
            setattr(self, table.name, frame)
        self.reasons = self.rejected_rows.reason.value_counts().to_dict()
        self.patterns = self.trajectories.pattern_id.tolist()


def match(patterns, rows, **rules):
    networks = patterns if isinstance(patterns[0], Network) else [network(*patterns)]
    result = Result(Matcher(networks, Matching(**rules)).match_pings(rows))
    assert len(result.matched_pings) + len(result.rejected_rows) == rows.num_rows
    assert result.matched_pings.groupby("trajectory_id").along_m.is_monotonic_increasing.all()
    return result
