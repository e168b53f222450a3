"""Published feeds, checked against what the standard library reads from the same files."""

import csv
import io
import zipfile
from collections import defaultdict
from datetime import date, timedelta

import pytest

from schemas.errors import InputError
from tests.bustr_transit.feeds.gtfs.small import read

pytestmark = pytest.mark.slow

SAMPLES = [
    "gtfs/amazon-2017-08-06",
    "gtfs/berlin.zip",
    "gtfs/bullrunner-gtfs-no-shapes.zip",
    "gtfs/bullrunner-gtfs.zip",
    "gtfs/cairns_gtfs.zip",
    "gtfs/poa.zip",
    "gtfs/region-nord-v2",
    "gtfs/samtrans-2017-11-28.zip",
    "gtfs_realtime/raba/raba.zip",
    "osm/cobb/cobblinc-bus-30-only.gtfs.zip",
    "osm/porto_alegre/poa_eptc.zip",
]


def raw(location, name):
    if location.is_dir():
        content = b"".join(path.read_bytes() for path in location.glob(name))
    else:
        with zipfile.ZipFile(location) as archive:
            content = b"".join(
                archive.read(path) for path in archive.namelist() if path.split("/")[-1] == name
            )
    encoding = "cp1252" if location.name == "region-nord-v2" else "utf-8-sig"
    return list(csv.DictReader(io.StringIO(content.decode(encoding))))


def seconds(text):
    hours, minutes, rest = map(int, text.split(":"))
    return 3600 * hours + 60 * minutes + rest


@pytest.fixture(scope="module", params=SAMPLES)
def sample(request, real_data):
    location = real_data / "formats" / request.param
    return location, read(location)[0][0]


def test_bus_trips_have_the_files_stops_and_times(sample):
    location, feed = sample
    calls = defaultdict(dict)
    for row in raw(location, "stop_times.txt"):
        calls[row["trip_id"]].setdefault(int(row["stop_sequence"]), row)
    buses = {row["route_id"] for row in raw(location, "routes.txt") if row["route_type"] in ("3", "700")}
    listed = {row["trip_id"] for row in raw(location, "trips.txt") if row["route_id"] in buses}
    assert set(feed.trips["trip_id"].to_pylist()) == {trip for trip in listed if len(calls[trip]) > 1}

    stop_ids = {row["pattern_id"]: row["stop_ids"] for row in feed.patterns.to_pylist()}
    for trip in feed.trips.to_pylist():
        rows = [row for _, row in sorted(calls[trip["trip_id"]].items())]
        assert stop_ids[trip["pattern_id"]] == [row["stop_id"] for row in rows]
        assert trip["arrivals_s"] == sorted(trip["arrivals_s"])
        for before_s, read_s, row in zip(
            [None, *trip["departures_s"]], trip["arrivals_s"], rows, strict=False
        ):
            if row["arrival_time"] and (read_s - seconds(row["arrival_time"])) % 86_400:
                assert seconds(row["arrival_time"]) < before_s == read_s  # the file's time goes backwards


def test_stops_and_shapes_are_where_the_files_put_them(sample):
    location, feed = sample
    stops = {
        (row["stop_id"], row["stop_name"].strip(), float(row["stop_lat"]), float(row["stop_lon"]))
        for row in raw(location, "stops.txt")
    }
    assert (
        set(zip(*feed.stops.drop_columns(["agency_id", "feed_id"]).to_pydict().values(), strict=True))
        == stops
    )
    points = defaultdict(list)
    for row in sorted(raw(location, "shapes.txt"), key=lambda row: int(row["shape_pt_sequence"])):
        points[row["shape_id"]].append(float(row["shape_pt_lat"]))
    used = points.keys() & feed.trips["shape_id"].to_pylist()
    shapes = {row["shape_id"]: row["latitudes"] for row in feed.shapes.to_pylist()}
    assert shapes == {shape_id: points[shape_id] for shape_id in used}


def test_services_run_on_the_files_dates(sample):
    location, feed = sample
    used, running = set(feed.trips["service_id"].to_pylist()), set()
    for row in raw(location, "calendar.txt"):
        day = date.fromisoformat(row["start_date"])
        while row["service_id"] in used and day <= date.fromisoformat(row["end_date"]):
            if row[f"{day:%A}".lower()] == "1":
                running.add((row["service_id"], day))
            day += timedelta(days=1)
    for row in reversed(raw(location, "calendar_dates.txt")):  # of two rows for a date, the first holds
        change = (
            running.add if row["exception_type"] == "1" and row["service_id"] in used else running.discard
        )
        change((row["service_id"], date.fromisoformat(row["date"])))
    assert {(row["service_id"], row["service_date"]) for row in feed.service_dates.to_pylist()} == running


def test_a_feed_whose_files_disagree_on_trip_ids_is_refused(real_data):
    with pytest.raises(InputError, match=r"no trip_id is in trips\.txt"):
        read(real_data / "formats/gtfs_realtime/metrotransit_seq/gtfs.zip")
