"""A town with one route of nine stops, whose files a test adds, changes and takes away."""

import io
import os
import shutil
import zipfile
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from typing import NamedTuple

import pyarrow.compute as pc

from jobs.ingest import ingest
from schemas.config import load_config
from schemas.run import Home, Run
from schemas.tables.audit import FUNNEL
from schemas.tables.observations import PINGS
from schemas.weeks import WeekRange

W10, W11, W12 = "2024-W10", "2024-W11", "2024-W12"
MONDAY = date(2024, 3, 4)  # of W10
PINGS_PER_TRIP = 26
PING_HEADER = "vehicle_id,event_time,latitude,longitude,route_id\n"


class Ping(NamedTuple):
    vehicle_id: str
    event_time: datetime
    latitude: float
    edition: int  # written as a few centimetres of longitude, to tell which file a row came from


def drive(days, hours=(8, 9), edition=0):
    """The pings of the trips at these hours, on these days after `MONDAY`. Bus 8 leaves at 08:00."""
    return [
        Ping(f"bus{hour}", _at(day, hour) + timedelta(seconds=32 * n), round(45 + 0.00144 * n, 6), edition)
        for day in days
        for hour in hours
        for n in range(PINGS_PER_TRIP)
    ]


def to_csv(pings):
    rows = (
        f"{p.vehicle_id},{p.event_time:%FT%TZ},{p.latitude:.6f},{7 + p.edition / 1e7:.7f},r1\n" for p in pings
    )
    return PING_HEADER + "".join(rows)


@cache
def parse_csv(content):
    """The pings in the whole lines of what `to_csv` wrote."""
    rows = (line.split(",") for line in content.decode().split("\n")[1:-1])
    return [
        Ping(bus, datetime.fromisoformat(at), float(y), round((float(x) - 7) * 1e7))
        for bus, at, y, x, _ in rows
    ]


def typical_speeds(links, speed_kmh=5):
    rows = (f"l{n},{45 + 0.0045 * n:.5f},7.0,{45.0045 + 0.0045 * n:.5f},7.0,{speed_kmh}\n" for n in links)
    return "link_id,start_latitude,start_longitude,end_latitude,end_longitude,speed_kmh\n" + "".join(rows)


def timetable(start="20240304", late_min=0):
    """The files of a GTFS version, whose trips leave `late_min` past 08:00, 09:00 and 10:00."""
    hours = (8, 9, 10)
    calls = [
        (h, n, f"{_at(0, h) + timedelta(seconds=60 * late_min + 100 * n):%T}")
        for h in hours
        for n in range(9)
    ]
    return {
        "agency.txt": "agency_id,agency_name,agency_url,agency_timezone\nt,Town,https://example.org,UTC\n",
        "routes.txt": "route_id,route_short_name,route_type\nr1,1,3\n",
        "calendar.txt": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,"
        f"end_date\nall,1,1,1,1,1,1,1,{start},20241231\n",
        "stops.txt": "stop_id,stop_name,stop_lat,stop_lon\n"
        + "".join(f"s{n},Stop {n},{45 + 0.0045 * n:.5f},7.0\n" for n in range(9)),
        "trips.txt": "route_id,service_id,trip_id\n" + "".join(f"r1,all,t{hour}\n" for hour in hours),
        "stop_times.txt": "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
        + "".join(f"t{hour},{at},{at},s{n},{n + 1}\n" for hour, n, at in calls),
    }


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _at(day, hour):
    return datetime.combine(MONDAY + timedelta(days=day), time(hour), UTC)


class Town:
    """The town's folder. Each file that is written is a minute newer than the one before."""

    def __init__(self, folder):
        self.folder, self._clock_s = folder, int(datetime(2024, 4, 1, tzinfo=UTC).timestamp())
        (folder / "avl").mkdir(parents=True)
        for name, text in timetable().items():
            self.write(f"gtfs/first/{name}", text)
        self.configure(avl="avl")

    def configure(self, **settings):
        """Write the config, with these keys beside `id` and `gtfs`."""
        lines = "".join(f"{key} = {value!r}\n" for key, value in settings.items())
        (self.folder / "bustr.toml").write_text(f'[[agency]]\nid = "town"\ngtfs = "gtfs"\n{lines}')

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        content = to_csv(content) if isinstance(content, list) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        self.touch(name)

    def touch(self, name):
        self._clock_s += 60
        os.utime(self.folder / name, (self._clock_s, self._clock_s))

    def read(self, name):
        return (self.folder / name).read_bytes()

    def move(self, name, new_name):
        (self.folder / new_name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self.folder / name, self.folder / new_name)

    def archive(self, name):
        self.move(name, f"archive/{name}")

    def run(self, weeks=None, home="home", **options):
        config = self.folder / "bustr.toml"
        run = Run(
            load_config(config),
            Home(self.folder / home),
            weeks and WeekRange.parse(weeks),
            config_path=config,
        )
        return replace(run, **options)

    def ingest(self, weeks=None, **options):
        ingest(self.run(weeks, **options))

    def pings(self):
        """The published pings, as `drive` makes them, in order."""
        rows = self.run().lake.read(PINGS).to_pylist()
        editions = (round((row["longitude"] - 7) * 1e7) for row in rows)
        return sorted(
            Ping(r["vehicle_id"], r["event_time"], r["latitude"], e)
            for r, e in zip(rows, editions, strict=True)
        )

    def count_rejected(self):
        """The rows that `ingest` rejected, by reason."""
        funnel = self.run().lake.read(
            FUNNEL, where=(pc.field("stage") == "ingest") & (pc.field("outcome") != "kept")
        )
        totals = funnel.group_by("outcome").aggregate([("rows", "sum")])
        return dict(zip(totals["outcome"].to_pylist(), totals["rows_sum"].to_pylist(), strict=True))
