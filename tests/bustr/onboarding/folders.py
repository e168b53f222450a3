"""A small town's files, for building the folders that new users have."""

import tomllib
import zipfile
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from google.transit.gtfs_realtime_pb2 import FeedMessage

DAY = date(2024, 3, 4)
ZONE = "America/Toronto"
HEADER = "vehicle,time,lat,lon,route,trip"
STOPS = 11  # 0.006 degrees apart, so the line is 6.7 km and longer than any shingle
VISITS_HEADER = "date,trip_id,stop_id,stop_sequence,actual_arrival_time"


def make_stops(north=43.6, east=-79.4):
    return "stop_id,stop_lat,stop_lon\n" + "".join(
        f"s{n},{north + 0.006 * n:.3f},{east}\n" for n in range(STOPS)
    )


def make_gtfs(trip="t1", route="r5", dates="20240301,20240331", **place):
    """One trip, which leaves at 08:00 and is due at a stop every minute."""
    calls = (f"{trip},s{n},{n + 1},08:{n:02}:00,08:{n:02}:00\n" for n in range(STOPS))
    return {
        "agency.txt": f"agency_name,agency_timezone\nCity,{ZONE}\n",
        "routes.txt": f"route_id,route_short_name,route_type\n{route},5,3\n",
        "stops.txt": make_stops(**place),
        "trips.txt": f"trip_id,route_id,service_id\n{trip},{route},all\n",
        "stop_times.txt": "trip_id,stop_id,stop_sequence,arrival_time,departure_time\n" + "".join(calls),
        "calendar.txt": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,"
        f"start_date,end_date\nall,1,1,1,1,1,1,1,{dates}\n",
    }


def list_positions(day=DAY, hour=8, north=43.6):
    """The trip as it is driven: 40 pings, 20 s apart."""
    start = datetime(day.year, day.month, day.day, hour)
    return [(start + timedelta(seconds=20 * n), round(north + 0.06 * n / 39, 6)) for n in range(40)]


def make_pings(day=DAY, header=HEADER, ids="r5,t1", east=-79.4, **when):
    rows = (f"b1,{time},{north},{east},{ids}" for time, north in list_positions(day, **when))
    return "\n".join(filter(None, [header, *rows])) + "\n"


def make_visits(day=DAY, header=VISITS_HEADER, link_s=100):
    start = datetime(day.year, day.month, day.day, 8)
    rows = (f"{day},t1,s{n},{n + 1},{start + timedelta(seconds=link_s * n):%T}" for n in range(STOPS))
    return "\n".join([header, *rows]) + "\n"


def make_snapshot(time, north=None):
    """A GTFS-Realtime message with the bus's position or, without one, a forecast for its last stop."""
    message = FeedMessage()
    message.header.gtfs_realtime_version = "2.0"
    message.header.timestamp = int(time.replace(tzinfo=ZoneInfo(ZONE)).timestamp())
    entity = message.entity.add(id="b1")
    if north:
        entity.vehicle.trip.trip_id = "t1"
        entity.vehicle.position.latitude, entity.vehicle.position.longitude = north, -79.4
    else:
        entity.trip_update.trip.trip_id = "t1"
        entity.trip_update.stop_time_update.add(stop_id="s10").arrival.time = message.header.timestamp + 30
    return message.SerializeToString()


def make_days(name, count=4, make=make_pings, first=DAY, **settings):
    """A file for each of some days. `name` has {} for the day."""
    days = (first + timedelta(n) for n in range(count))
    return {name.format(day): make(day, **settings) for day in days}


def write(folder, files):
    """Write text or bytes to each path, and a dict as a zip. Return where the config goes."""
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            with zipfile.ZipFile(path, "w") as archive:
                for member, text in content.items():
                    archive.writestr(member, text)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "bustr.toml"


def read_agencies(config):
    return tomllib.loads(config.read_text())["agency"]
