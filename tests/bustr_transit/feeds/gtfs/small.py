"""A small GTFS feed on the equator: stops A, B, C and D at 0, 1, 3 and 4 hundredths of a degree east."""

import io
import zipfile

from bustr_transit.feeds.gtfs import read_feeds
from schemas.config.agency import Agency
from schemas.config.platform import Storage

CALENDAR = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
CALLS = "trip_id,arrival_time,departure_time,stop_id,stop_sequence,shape_dist_traveled\n"
FILES = {
    "agency": "agency_name,agency_timezone\nLagoon,Africa/Libreville\n",
    "routes": "route_id,route_short_name,route_long_name,route_type\nr,007,Shore,3\n",
    "stops": "stop_id,stop_name,stop_lat,stop_lon\nA,Marché,0,9\nB,,0,9.01\nC,,0,9.03\nD,,0,9.04\n",
    "trips": "route_id,service_id,trip_id,direction_id,shape_id\nr,week,t,1,s\n",
    "stop_times": CALLS + "t,08:00:00,08:00:30,A,1\nt,08:05:00,08:05:00,B,5\nt,08:20:00,08:20:00,D,10\n",
    "calendar": CALENDAR + "week,1,1,1,1,1,0,0,20240303,20240310\n",
}


def texts(**changes):
    return {f"{name}.txt": text for name, text in (FILES | changes).items() if text is not None}


def write(folder, encoding="utf-8", **changes):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts(**changes).items():
        (folder / name).write_text(text, encoding)
    return folder


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def read(location, **settings):
    return read_feeds(Agency(id="lagoon", gtfs=str(location), **settings), Storage())


def feed_of(folder, **changes):
    ((feed, _),) = read(write(folder, **changes))
    return feed
