"""Route 7 in Toronto: stops a, b and c, 500 m apart, on ten segments. Tests add what its buses did."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from bustr.analysis.database import Database
from schemas.lake import Lake
from schemas.tables.movement import STOP_VISITS, TRAJECTORIES
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.timetable import FEEDS, PATTERNS, STOPS, TRIPS
from schemas.weeks import week_of

_COMMON = {"agency_id": "ttc", "feed_id": "f", "pattern_id": "p", "route_id": "r7", "direction_id": 0}
_STOP_IDS = ["a", "b", "c"]


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("America/Toronto"))


def on(instant):
    return {"service_date": instant.date(), "week": week_of(instant.date())}


def store(lake, table, records):
    lake.replace(table, table.from_records([_COMMON | record for record in records]), {})


def open_one_route(folder):
    lake = Lake(str(folder / "tables"))
    store(lake, FEEDS, [{"timezone": "America/Toronto", "precedence": 0, "start_date": date(2024, 1, 1)}])
    store(lake, PATTERNS, [{"route_name": "7", "stop_ids": _STOP_IDS}])
    store(lake, STOPS, [{"stop_id": stop, "stop_name": f"{stop.upper()} St"} for stop in _STOP_IDS])
    store(
        lake,
        TRIPS,
        [{"trip_id": "timed", "window_is_exact": []}, {"trip_id": "often", "window_is_exact": [False]}],
    )
    return Database(lake)


def store_streets(lake):
    ids = [f"s{number}" for number in range(10)]
    tiles = {"segment_ids": ids, "segment_ends_m": list(range(100, 1001, 100)), "length_m": 1000}
    store(lake, PATHS, [{"stop_ids": _STOP_IDS, "stops_along_m": [0, 500, 1000], **tiles}])
    points = {"latitudes": [43.7, 43.7009], "longitudes": [-79.4, -79.4]}
    store(lake, SEGMENTS, [{"segment_id": name, "length_m": 100, **points} for name in ids])


def drive(start, *delays_s, trip="timed", reported=True):
    """Due at a stop every 2 min. A delay is a number, a pair for arrival and departure, or None if unseen."""
    shared = {**on(at(start)), "trajectory_id": start, "trip_id_performed": start}
    visits = []
    for index, delay_s in enumerate(delays_s):
        if delay_s is not None:
            due = at(start) + timedelta(minutes=2 * index)
            arrived_s, left_s = delay_s if isinstance(delay_s, tuple) else (delay_s, delay_s)
            visit = {
                "stop_id": _STOP_IDS[index],
                "stop_index": index,
                "trip_stop_sequence": index + 1,
                "schedule_arrival_time": due,
                "schedule_departure_time": due,
                "actual_arrival_time": due + timedelta(seconds=arrived_s),
                "actual_departure_time": due + timedelta(seconds=left_s),
                "delay_s": arrived_s if index else left_s,
            }
            visits.append(shared | visit)
    return shared | {"trip_id": trip, "trip_is_reported": reported}, visits


def store_trajectories(lake, *trajectories):
    store(lake, TRAJECTORIES, [trajectory for trajectory, _ in trajectories])
    store(lake, STOP_VISITS, [visit for _, visits in trajectories for visit in visits])
