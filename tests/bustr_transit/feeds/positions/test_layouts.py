"""Files whose rows or columns have to be found by their shape and their values."""

import json
import sqlite3
from contextlib import closing

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bustr_transit.operators import separate_operators
from schemas.errors import InputError
from schemas.tables.observations import PINGS
from tests.bustr_transit.feeds.workbook import write_workbook

NOON = 1709553600
# Two buses of one route, 5 km apart: time, route, longitude, latitude, vehicle.
FLEET = [
    (NOON + 20 * step, "7", round(-93.1 + 0.0012 * step, 4), north, bus)
    for step in range(15)
    for bus, north in (("101", 42.2001), ("900", 42.2501))
]
BUS = {"vehicle": "a", "time": NOON, "lat": 43.5, "lon": -79.5}


def lines(rows, header=None):
    return "".join(",".join(map(str, row)) + "\n" for row in ([header] if header else []) + rows)


def places(pings):
    return [(p["event_time"].timestamp(), p["longitude"], p["latitude"], p["vehicle_id"]) for p in pings]


@pytest.mark.parametrize("header", [None, ["ta", "c", "px", "py", "p"]])
def test_values_that_leave_no_doubt_need_no_names(read, header):
    assert places(read(lines(FLEET, header))[0]) == [(row[0], *row[2:]) for row in FLEET]


def test_a_doubt_is_refused_with_a_guess_until_the_column_is_named_by_position(read):
    text = lines([(*row, f"T{row[4]}{n // 10}") for n, row in enumerate(FLEET)])
    with pytest.raises(InputError, match=r'header is missing.*column_5 = 101.*vehicle_id = "column_5"'):
        read(text)
    pings, _ = read(text, columns={"vehicle_id": "column_5", "trip_id": "6"})
    assert (len(pings), pings[0]["vehicle_id"], pings[0]["trip_id"]) == (30, "101", "T1010")


@pytest.mark.parametrize(
    ("header", "row", "guess"),
    [
        ("bus,time,a,b", f"1,{NOON},-79.4012,43.6012", 'latitude = "b", columns.longitude = "a"'),
        ("bus,time,stop_a,stop_b", f"1,{NOON},42.2012,-93.1012", 'latitude = "stop_a"'),
        ("bus,lat,lon,t1,t2", f"1,42.2,-93.1,{NOON},{NOON + 9}", 'event_time = "t1"'),
        ("bus,lat,lon,received", f"1,42.2,-93.1,{NOON}", 'event_time = "received"'),
        ("bus,lat,lon,time,service_day", "1,42.2,-93.1,00:10:00,2024-03-04", 'date = "service_day"'),
    ],
)
def test_a_column_that_may_be_something_else_is_only_suggested(read, header, row, guess):
    with pytest.raises(InputError, match=f"Check these guesses.*{guess}"):
        read(f"{header}\n{row}\n")


def test_seconds_after_midnight_are_found_beside_their_date(read):
    row = {
        "OPD_DATE": "04MAR2024:00:00:00",
        "VEHICLE_ID": 1,
        "ACT_TIME": 25_260,
        "GPS_LAT": 4.5,
        "GPS_LON": 5.5,
    }
    assert read({"a.json": json.dumps([row])})[0][0]["event_time"].timestamp() == NOON + 60


@pytest.mark.parametrize(
    ("title", "cell"),
    [("geom", "POINT (-79.5 43.5)"), ("lat_lon", "43.5, -79.5"), ("lonlat", "[-79.5, 43.5]")],
)
def test_both_coordinates_may_be_in_one_column(read, title, cell):
    assert places(read(f'bus,time,{title}\na,{NOON},"{cell}"\n')[0]) == [(NOON, -79.5, 43.5, "a")]


@pytest.mark.parametrize(
    "document",
    [
        {"x": [BUS | {"next_stops": [{"lat": 1.5, "lon": 2.5, "time": NOON + 60}] * 3}]},
        BUS | {"data": [{"lat": 1.5, "lon": 2.5, "time": NOON - 60}]},
        {"timestamp": NOON + 30, "fleet": [BUS]},
        {
            "lastTime": {"time": NOON + 9},
            "vehicle": [{"id": "a", "lat": 43.5, "lon": -79.5, "secsSinceReport": 9}],
        },
        [{"asked": NOON, "out": [BUS] * (n == 1)} for n in range(200)],
        {"lastUpdated": NOON + 30, "fleet": [{"bus": "a", "ta": NOON, "lat": 43.5, "lon": -79.5}]},
        {"id": 1, "vehículo": "a", "line": {"label": "7"}, "time": NOON, "lat": 43.5, "lon": -79.5},
        {"timestamp": NOON, "fleet": {"a": [], "b": [{"vehicle": "a", "lat": 43.5, "lon": -79.5}]}},
        {"vehicles": [{"id": "a", "track": [{"time": NOON, "lat": 43.5, "lon": -79.5}]}]},
        {str(NOON): [{"vehicle": "a", "lat": 43.5, "lon": -79.5}]},
        {"data": [{"id": "a", "attributes": {"latitude": 43.5, "longitude": -79.5, "updated_at": NOON}}]},
        {"bus": "a", "stop": {"lat": 1.5, "lon": 2.5}, "fix": {"lat": 43.5, "lon": -79.5, "time": NOON}},
    ],
)
def test_the_bus_s_own_place_and_time_are_taken(read, document):
    pings, rejected = read({"a.json": json.dumps(document)})
    assert (places(pings), rejected) == ([(NOON, -79.5, 43.5, "a")], [])


def test_buses_may_be_keyed_by_their_names(read):
    document = {"time": NOON, "fleet": {name: {"lat": 43.5, "lon": -79.5} for name in ("spare", "B12")}}
    assert [ping["vehicle_id"] for ping in read({"a.json": json.dumps(document)})[0]] == ["spare", "B12"]


def test_lists_of_one_kind_are_all_read(read):
    document = {"day": [BUS], "night": [BUS | {"vehicle": "b", "note": "late"}]}
    assert [ping["vehicle_id"] for ping in read({"a.json": json.dumps(document)})[0]] == ["a", "b"]


@pytest.mark.parametrize(
    ("answer", "is_refusal"),
    [
        ('{"hr": "03:00", "l": []}', False),
        ('{"hr": "03:00", "l": [{"c": "7", "vs": []}]}', False),
        ('{"status": "OK", "response": {"header": {"timestamp": 1}}, "error": null}', False),
        ('{"Siri": {"Delivery": [{"ResponseTimestamp": "2024-03-04T12:00:00Z", "Status": true}]}}', False),
        ("[]", False),
        ("<Siri><VehicleMonitoringDelivery><Status>true</Status></VehicleMonitoringDelivery></Siri>", False),
        ("<Siri><VehicleMonitoringDelivery><Status>false</Status></VehicleMonitoringDelivery></Siri>", True),
        ('<body><Error>No such agency</Error><lastTime time="0"/></body>', True),
        ('{"Siri": {"Delivery": [{"ResponseTimestamp": "2024-03-04T12:00:00Z", "Status": false}]}}', True),
        ('{"bustime-response": {"error": [{"msg": "Invalid key"}]}}', True),
        ('{"error": "over quota", "data": []}', True),
        ('[{"vehicle": "a", "time": 1', True),
    ],
)
def test_an_answer_with_no_bus_is_told_from_a_refusal(read, answer, is_refusal):
    pings, rejected = read({"answer": answer})
    assert (pings, [row["reason"] for row in rejected]) == ([], ["corrupt_snapshot"] * is_refusal)


def test_json_in_another_code_page_is_refused_as_csv_is(read):
    content = json.dumps(BUS | {"vehicle": "Автобус"}, ensure_ascii=False).encode("cp1251")
    with pytest.raises(InputError, match="encoding = "):
        read({"a.jsonl": content})
    assert read({"a.jsonl": content}, encoding="cp1251")[0][0]["vehicle_id"] == "Автобус"


def test_a_log_is_read_if_it_holds_positions_and_a_note_is_passed_over(read, caplog):
    files = {"gps.log": json.dumps(BUS), "run.log": "INFO started\n", "about.txt": "These are the buses.\n"}
    assert [ping["source"] for ping in read(files)[0]] == ["avl/gps.log"]
    assert "avl/about.txt: passed over" in caplog.text


def test_a_database_is_left_as_it_was_and_may_mix_types(read_folder, tmp_path):
    path = tmp_path / "a?mode=rw.db"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE t (bus, time, lat, lon)")
        rows = [(7, NOON, 43.5, -79.5), ("x", "2024-03-04T12:00:00Z", "43.5", -79), (8, NOON, b"\xff", None)]
        database.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", rows)
    before = path.read_bytes()
    pings, rejected = read_folder(path)
    assert (places(pings), len(rejected)) == ([(NOON, -79.5, 43.5, "7"), (NOON, -79, 43.5, "x")], 1)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_workbook_with_no_positions_names_its_largest_sheet(read):
    sheets = {"Notes": [["a", "b"], [1, 2]], "GPS": [["bus", "time"], [1, NOON], [2, NOON]]}
    with pytest.raises(InputError, match=r"a.xlsx \(GPS\): no latitude column"):
        read({"a.xlsx": write_workbook(sheets)})


def test_a_sheet_that_unpacks_too_far_is_refused(read, monkeypatch):
    content = write_workbook(
        {"GPS": '<row r="1"><c r="A1"><v>1</v></c></row><row r="9999"><c r="Z9999"><v>1</v></c></row>'}
    )
    monkeypatch.setattr("bustr_transit.feeds.limits.PACKING_GRACE_BYTES", 0)
    monkeypatch.setattr("bustr_transit.feeds.limits.MAX_PACKING_RATIO", 5)
    with pytest.raises(InputError, match=r"a.xlsx: a sheet unpacks to over"):
        read({"a.xlsx": content})


def test_a_sheet_with_a_cell_in_each_far_corner_is_refused(read):
    corners = '<row r="1"><c r="A1"><v>1</v></c></row><row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
    with pytest.raises(InputError, match=r"a.xlsx: a sheet takes over"):
        read({"a.xlsx": write_workbook({"GPS": corners})})


@pytest.mark.parametrize("title", ["OperatorRef", "operator"])
def test_two_operators_vehicles_of_one_number_are_two_buses(read, title):
    rows = [(s, east, north, "101", "A" if bus == "101" else "B") for s, _, east, north, bus in FLEET]
    pings, _ = read(lines([*rows, (NOON, 1.5, 2.5, "5", "A")], ["time", "lon", "lat", "bus", title]))
    assert {(ping["vehicle_id"], ping["latitude"]) for ping in pings} == {
        *(("A:101", 42.2001), ("B:101", 42.2501), ("5", 2.5))
    }


def test_a_change_of_driver_leaves_one_bus(read):
    rows = [(s, east, north, bus, s // 100) for s, _, east, north, bus in FLEET]
    pings, _ = read(lines(rows, ["time", "lon", "lat", "bus", "operator_id"]))
    assert {(ping["vehicle_id"], ping["operator_id"]) for ping in pings} == {("101", None), ("900", None)}


def test_operators_in_files_of_their_own_are_separated_for_matching(read):
    header = ["time", "lon", "lat", "bus", "agency_id"]
    files = {
        name: lines([(NOON + s, 1.5, 2.5, "1", name) for s in (at, at + 2)], header)
        for at, name in enumerate("AB")
    }
    pings = pa.Table.from_pylist(read(files)[0], PINGS.schema).sort_by("event_time")
    assert separate_operators(pings, "UTC")["vehicle_id"].to_pylist() == ["A:1", "A:1", "B:1", "B:1"]


keys = st.sampled_from(
    ["data", "vehicles", "id", "time", "lat", "lon", "bus", "0", "101", "error", "a.b", ""]
)
scalars = st.sampled_from([None, True, 7, NOON, 43.5123, -93.5123, "a", "b", "08:00", "2024-03-04"])
any_json = st.recursive(scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner))


@settings(max_examples=150)
@given(st.dictionaries(keys, any_json) | st.lists(any_json, max_size=3))
def test_json_of_any_shape_gives_pings_or_a_clear_error(read, document):
    try:
        pings, _ = read({"a.json": json.dumps(document)})
    except InputError as error:
        assert error.cause.startswith("avl/a.json")
    else:
        assert all(ping["vehicle_id"] and abs(ping["latitude"]) <= 90 for ping in pings)


def test_an_id_that_numbers_the_rows_is_not_the_vehicle(read):
    text = lines([(n, *row) for n, row in enumerate(FLEET)], ["id", "time", "route", "lon", "lat", "plate"])
    assert places(read(text)[0]) == [(row[0], *row[2:]) for row in FLEET]


def test_an_id_stays_the_vehicle_in_a_snapshot_of_buses_at_two_depots(read):
    rows = [(n, NOON - 5 * n, -93.1, 42.2 + n % 2, "AB"[n % 2]) for n in range(30)]
    pings, _ = read(lines(rows, ["id", "time", "lon", "lat", "depot"]))
    assert {ping["vehicle_id"] for ping in pings} == set(map(str, range(30)))
