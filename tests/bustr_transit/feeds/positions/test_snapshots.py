import bz2
import csv
import gzip
import io
import re
import zipfile
from datetime import datetime

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from schemas.errors import InputError

NOON = 1709553600  # Monday 4 March 2024, UTC


def bus(name, time, latitude=43.5, trip=None):
    return (name, time, latitude, latitude and -79.5, None, trip)


def ages(pings):
    return {ping["vehicle_id"]: NOON - ping["event_time"].timestamp() for ping in pings}


def test_times_may_be_seconds_milliseconds_or_the_header_s(read, snapshot):
    rows = [bus("a", NOON - 5), bus("b", (NOON - 7) * 1000), bus("c", None), bus("d", NOON, latitude=0)]
    pings, rejected = read({"1.pb": snapshot(NOON, rows), "2.pb": snapshot(NOON, []), "3.pb": b""})
    assert ages(pings) == {"a": 5, "b": 7, "c": 0}
    assert [row["reason"] for row in rejected] == ["no_position"]


def test_pooled_rows_keep_their_own_file_s_name(read, snapshot):
    files = {f"{n}.pb.gz": gzip.compress(snapshot(NOON, [bus("a", NOON), bus("b", NOON, 0)])) for n in (1, 2)}
    for rows in read(files):
        assert [row["source"] for row in rows] == ["avl/1.pb.gz", "avl/2.pb.gz"]


def test_a_fleet_an_hour_ahead_of_its_snapshot_is_set_back_unless_told_otherwise(read, snapshot, caplog):
    files = {
        "1.pb": snapshot(NOON, [bus("a", NOON + 3590), bus("b", NOON + 3570), bus("old", NOON + 1600)]),
        "2.pb": snapshot(NOON + 1, [bus("c", NOON - 3)]),
    }
    assert ages(read(files)[0]) == {"a": 10, "b": 30, "old": 2000, "c": 3}
    assert "avl/1.pb: 3 pings are stamped 1 h after" in caplog.text
    assert ages(read(files, clock_offset_s=0)[0])["a"] == -3590


def test_one_bus_ahead_of_the_rest_is_rejected(read, snapshot):
    pings, rejected = read({"1.pb": snapshot(NOON, [bus("a", NOON), bus("b", NOON), bus("c", NOON + 3600)])})
    assert (list(ages(pings)), [row["reason"] for row in rejected]) == (["a", "b"], ["future_time"])


def test_a_bus_with_no_name_is_known_by_its_trip_rather_than_its_place_in_the_list(read, snapshot):
    pings, _ = read({"1.pb": snapshot(NOON, [bus(None, NOON, trip="t7"), bus(None, NOON, trip="t9")])})
    assert list(ages(pings)) == ["t7", "t9"]


def test_corrupt_snapshots_are_set_aside_in_their_likely_week(read, snapshot):
    good = snapshot(NOON, [bus("a", NOON)])
    pings, rejected = read(
        {
            "a.pb": good,
            "b.pb": good[:-5],
            "c_20240212T0800.pb.gz": gzip.compress(good)[:-12],
            "d_1705320000.pb": "<html><h1>502 Bad Gateway</h1></html>",
            "e.pb": "Service unavailable",
            "f.json": '{"error": "rate limited"}',
            "g.xml": "<Siri><VehicleMonitoringDelivery>",
            "h.pb": good.replace(b"\x01a", b"\x01\xff"),
        }
    )
    assert len(pings) == 1
    assert {row["reason"] for row in rejected} == {"corrupt_snapshot"}
    assert [row["week"][-3:] for row in rejected] == ["W10", "W07", "W03", *["W10"] * 4]


def test_a_table_that_is_cut_short_fails_rather_than_losing_a_day(read):
    with pytest.raises(InputError, match=r"avl/day.csv.gz: damaged or cut short"):
        read({"day.csv.gz": gzip.compress(b"vehicle,time,lat,lon\n" * 50)[:-12]})


def test_a_corrupt_member_costs_only_itself(read, snapshot):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr("1.pb.gz", b"\x1f\x8bnot gzip")
        archive.writestr("2.pb", snapshot(NOON, [bus("a", NOON)]))
    pings, rejected = read({"day.zip": sink.getvalue()})
    assert [row["source"] for row in pings + rejected] == ["avl/day.zip"] * 2
    assert rejected[0]["reason"] == "corrupt_snapshot"
    assert read({"day.zip": sink.getvalue()}, max_corrupt_share=1)[1][0]["reason"] == "corrupt_member"


def repacked(content, times):
    return repacked(gzip.compress(content), times - 1) if times else content


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.xml", lambda: '<!DOCTYPE b [<!ENTITY x "y">]><b>&x;</b>', "entities are never expanded"),
        ("a.xml", lambda: "<a>" * 100, "nested more than 64"),
        ("a.json", lambda: '{"a":' * 100 + "1" + "}" * 100, "nested more than 64"),
        ("a.json", lambda: '{"a":' * 10**5 + "1" + "}" * 10**5, "nested more than 64"),
        ("a.csv", lambda: repacked(b"a,b\n", 6), "layers deep"),
        ("a.csv", lambda: "a," * 3000, "more than 2,000 columns"),
        ("a.csv", lambda: b"a" * 17 * 2**20, "a line is over 16 MiB"),
        ("a.pb", lambda: b"\n\x03" * 9 * 2**20, "larger than 16 MiB"),
        ("a.csv", lambda: bz2.compress(b"\n" * 2**20) * 70, "unpacks from"),
    ],
)
def test_a_file_past_a_limit_is_refused(read, name, make, message):
    with pytest.raises(InputError, match=f"avl/{name}: .*{message}"):
        read({name: make()})


def places(pings):
    return [(p["vehicle_id"], p["event_time"].timestamp(), p["latitude"], p["longitude"]) for p in pings]


def test_real_protobuf_matches_the_reference_bindings(read_folder, real_data):
    paths = sorted((real_data / "formats" / "gtfs_realtime").glob("*/*.pb*"))
    assert len(paths) > 10
    for path in paths:
        content = bz2.decompress(path.read_bytes()) if path.suffix == ".bz2" else path.read_bytes()
        per_second, ahead_s = {"vp_3d39f68.pb": (1000, 0), "vp_6e0f60d.pb": (1, 3600)}.get(path.name, (1, 0))
        buses = [entity.vehicle for entity in FeedMessage.FromString(content).entity]
        expected = [
            (v.vehicle.id, v.timestamp / per_second - ahead_s, v.position.latitude, v.position.longitude)
            for v in buses
            if v.position.latitude
        ]
        pings, rejected = read_folder(path)
        assert (places(pings), len(rejected)) == (expected, len(buses) - len(expected))


def test_real_xml_matches_its_text(read_folder, real_data):
    path = real_data / "formats" / "siri" / "bods_0.xml"
    tags = ("VehicleRef", "RecordedAtTime", "Latitude", "Longitude")
    columns = (re.findall(f"<{tag}>(.*?)<", path.read_text()) for tag in tags)
    assert places(read_folder(path)[0]) == [
        (name, datetime.fromisoformat(time).timestamp(), float(north), float(east))
        for name, time, north, east in zip(*columns, strict=True)
    ]
    path = real_data / "formats" / "nextbus" / "mbta_r71.xml"
    last_ms = int(re.findall(r'time="(\d+)"', path.read_text())[0])
    vehicles = re.findall(r'id="(.*?)".* lat="(.*?)" lon="(.*?)" secsSinceReport="(.*?)"', path.read_text())
    assert places(read_folder(path)[0]) == [
        (name, (last_ms - 1000 * int(age)) / 1000, float(north), float(east))
        for name, north, east, age in vehicles
    ]


@pytest.mark.slow
def test_real_tides_and_flattened_realtime_match_their_text(read_folder, real_data):
    with gzip.open(real_data / "formats" / "tides" / "wmata_vehicle_locations.csv.gz", "rt") as lines:
        rows = list(csv.DictReader(lines))
    expected = [
        (
            row["vehicle_id"],
            datetime.fromisoformat(row["event_timestamp"]).timestamp(),
            *map(float, (row["latitude"], row["longitude"])),
        )
        for row in rows
    ]
    for folder in ("formats/tides", "wmata/avl"):
        pings, _ = read_folder(real_data / folder)
        assert places(pings) == expected
        assert [ping["trip_id"] for ping in pings] == [row["trip_id_performed"] for row in rows]
