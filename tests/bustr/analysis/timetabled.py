"""Route 7 with a whole timetable, for the views that hold buses against what was due."""

from datetime import date, timedelta
from itertools import pairwise

from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.timetable import FEEDS, ROUTES, SERVICE_DATES, TRIPS
from tests.bustr.analysis.one_route import at, drive, on, store, store_streets

MARCH = [date(2024, 3, 1) + timedelta(days=offset) for offset in range(31)]
WEEKDAYS = [day for day in MARCH if day.weekday() < 5]


def seconds(clock):
    hours, minutes = map(int, clock.split(":"))
    return 3600 * hours + 60 * minutes


def trip(clock, name=None, windows=(), **columns):
    """It takes 2 min to each next stop. A window is (start, end, headway in seconds, is exact)."""
    times = [seconds(clock) + 120 * stop for stop in range(3)]
    return {
        "trip_id": name or clock,
        "service_id": "daily",
        "arrivals_s": times,
        "departures_s": times,
        "window_starts_s": [seconds(window[0]) for window in windows],
        "window_ends_s": [seconds(window[1]) for window in windows],
        "window_headways_s": [window[2] for window in windows],
        "window_is_exact": [window[3] for window in windows],
    } | columns


def store_timetable(lake, trips, services=None):
    span = {"start_date": MARCH[0], "end_date": MARCH[-1]}
    store(lake, FEEDS, [{"timezone": "America/Toronto", "precedence": 0, **span}])
    store(lake, ROUTES, [{"route_name": "7", "is_modelled": True}])
    store(lake, TRIPS, trips)
    services = services or {"daily": MARCH}
    store(lake, SERVICE_DATES, [{"service_id": s, "service_date": d} for s in services for d in services[s]])
    store_streets(lake)


def run(due, *delays_s, trip=None, template="00:00", metres=(0, 1000), bus="bus"):
    """A trajectory and its visits. `template` is the first time of a frequency-based trip."""
    delays_s = delays_s or (0, 0, 0)
    trajectory, visits = drive(due, *delays_s, trip=trip or due[-5:])
    origin = at(due) - timedelta(seconds=seconds(template if trip else due[-5:]))
    seen = {"start_time": visits[0]["actual_departure_time"], "end_time": visits[-1]["actual_arrival_time"]}
    name = {"trajectory_id": f"{due} {bus}", "vehicle_id": bus}
    place = {"start_m": metres[0], "end_m": metres[1], "schedule_origin_time": origin}
    return trajectory | seen | place | name, [visit | name for visit in visits]


def store_headways(lake, day, clocks):
    """Buses that left the first stop at these times."""
    times = [at(f"{day} {clock}") for clock in clocks]
    gaps = [
        {
            **on(now),
            "stop_id": "a",
            "stop_index": 0,
            "event_time": now,
            "route_headway_s": (now - last).seconds,
        }
        for last, now in pairwise(times)
    ]
    store(lake, HEADWAYS, gaps)


def store_link_times(lake, *links):
    """Each is (departure, link index, seconds), over 500 m."""
    rows = [
        {
            **on(at(left)),
            "departure_time": at(left),
            "link_index": index,
            "from_stop_id": "abc"[index],
            "to_stop_id": "abc"[index + 1],
            "length_m": 500,
            "running_s": running_s,
        }
        for left, index, running_s in links
    ]
    store(lake, LINK_TIMES, rows)
