"""A home for one straight road, with stops S0 to S12 every 600 m.

Its timetable allows 120 s from stop to stop, and its buses took 60 s, at 10 m/s. The model in use is
`car_time`, which divides length by speed, so every answer can be worked out by hand. No bus is timed on
the first three or last two segments, where it is at a terminal, so those keep the default speed of 5.5 m/s.
"""

import shutil
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from bustr_jax.registry import Registry
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.build import build_networks
from schemas.config import load_config
from schemas.records import ModelRecord
from schemas.run import Home, Run
from schemas.split import splits_of
from schemas.tables.movement import SEGMENT_DAYS, TRAJECTORIES, TRAVERSALS
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.observations import PINGS
from tests.bustr_transit.feeds.gtfs.small import CALENDAR

ZONE = ZoneInfo("Africa/Libreville")
DAYS = [date(2024, 3, 4) + timedelta(days) for days in range(3)]  # Monday to Wednesday
STOPS = [f"S{number}" for number in range(13)]
NAMES = {"S0": "Marché Central", "S3": "Harbour", "S5": "School", "S6": "School", "S9": "=Lighthouse"}
CONFIG = """
models = ["bustr_plus"]
[[agency]]
id = "lagoon"
gtfs = "gtfs"
[split]
train = "2024-03-04"
validation = "2024-03-05"
test = "2024-03-06"
[training.bustr_plus]
steps = 20
"""


def at(clock, day=7):
    return datetime.fromisoformat(f"2024-03-{day:02d} {clock}").replace(tzinfo=ZONE)


def longitude(along_m):
    return 9 + along_m / 111_250


def calls(trip, leaves_min, stops=STOPS):
    clocks = (f"{minute // 60:02d}:{minute % 60:02d}:00" for minute in range(leaves_min, 1440, 2))
    return "".join(
        f"{trip},{clock},{clock},{stop},{10 * number + 10},0\n"
        for number, (stop, clock) in enumerate(zip(stops, clocks, strict=False))
    )


def write_gtfs(folder, period="20240301,20240331", **added):
    """Trips `eight` and `nine`; `exact` every 30 min from 12:00 to 14:00; `often` from 16:00 to 18:00."""
    files = {
        "agency": "agency_name,agency_url,agency_timezone\nLagoon,https://example.org,Africa/Libreville\n",
        "routes": "route_id,route_short_name,route_long_name,route_type\nr7,7,Shore,3\nferry,F,,4\n",
        "stops": "stop_id,stop_name,stop_lat,stop_lon\n"
        + "".join(f"{s},{NAMES.get(s, f'Pier {s}')},0.4,{longitude(600 * n)}\n" for n, s in enumerate(STOPS)),
        "trips": "route_id,service_id,trip_id,block_id\n"
        + "".join(f"r7,daily,{trip},\n" for trip in ("eight", "nine", "exact", "often"))
        + "ferry,daily,boat,\n",
        "stop_times": "trip_id,arrival_time,departure_time,stop_id,stop_sequence,pickup_type\n"
        + "".join(map(calls, ("eight", "nine", "exact", "often"), (480, 540, 0, 0)))
        + calls("boat", 600, STOPS[::12]),
        "frequencies": "trip_id,start_time,end_time,headway_secs,exact_times\n"
        "exact,12:00:00,14:00:00,1800,1\noften,16:00:00,18:00:00,600,0\n",
        "calendar": f"{CALENDAR}daily,1,1,1,1,1,1,1,{period}\n",
        "fare_attributes": "fare_id,price,currency_type,payment_method,transfers\nflat,100,XAF,0,0\n",
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / f"{name}.txt").write_text(text + added.get(name, ""))
    return folder


def pings(vehicle, leaves, speed_mps):
    elapsed_s = np.arange(0, 7200 / speed_mps + 1, 20)
    return PINGS.build(
        agency_id="lagoon",
        week="2024-W10",
        vehicle_id=vehicle,
        event_time=((leaves.timestamp() + elapsed_s) * 1e6).astype(np.int64),
        latitude=0.4,
        longitude=longitude(speed_mps * elapsed_s),
        route_id="r7",
        source="avl.csv",
    )


def build(folder, speed_mps=lambda day, hour: 10):
    """The tables of ingest and match. One bus leaves every hour from 06:00 to 17:00."""
    write_gtfs(folder / "gtfs")
    (folder / "bustr.toml").write_text(CONFIG)
    run = run_in(folder)
    agency, config = run.config.agency[0], run.config
    ((feed, _),) = read_feeds(agency, config.storage)
    (network,) = build_networks([feed], agency, config.network, config.storage)
    all_pings = pa.concat_tables(
        pings("bus", at(f"{hour:02d}:00", day.day), speed_mps(day.day, hour))
        for day in DAYS
        for hour in range(6, 18)
    )
    rows = Matcher([network], config.matching).match_pings(all_pings)
    sums = [("duration_s", "count"), ("duration_s", "sum"), ("length_m", "sum")]
    days = (
        rows[TRAVERSALS].group_by(SEGMENT_DAYS.names[:4]).aggregate(sums).rename_columns(SEGMENT_DAYS.names)
    )
    tables = feed.tables() | rows | {PATHS: network.paths, SEGMENTS: network.segments, SEGMENT_DAYS: days}
    for table, values in (tables | {PINGS: all_pings}).items():
        if values.num_rows:
            run.lake.replace(table, values, {})
    assert rows[TRAJECTORIES].num_rows == 36
    return run


def run_in(folder):
    return Run(load_config(folder / "bustr.toml"), Home(folder / "home"), config_path=folder / "bustr.toml")


def promote_car_time(run):
    registry, record = Registry(run.home), ModelRecord.of(run, splits_of(run)[0], run.lake, name="car_time")
    registry.promote_by_hand(registry.store(record, lambda folder: None))
    return run


def copy(run, folder):
    shutil.copytree(run.config_path.parent, folder, dirs_exist_ok=True)
    return run_in(folder)


@pytest.fixture(scope="session")
def shore(tmp_path_factory):
    """For reading only."""
    return promote_car_time(build(tmp_path_factory.mktemp("shore")))
