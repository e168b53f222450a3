"""The same pings, saved in every way that is supported, give the same rows."""

import bz2
import gzip
import io
import json
import lzma
import os
import sqlite3
import tarfile
import zipfile
from datetime import UTC, datetime
from random import Random
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.errors import InputError
from tests.bustr_transit.feeds.workbook import write_workbook

TORONTO = ZoneInfo("America/Toronto")
HEADER = ("vehicle_id", "timestamp", "latitude", "longitude", "route_id", "trip_id")
# Coordinates are exact in float32, so protobuf can hold them too.
ROWS = [
    ("007", 1711379730, 43.625, -79.375, "Línea 5", "0012"),
    ("0042", 1711412345, 43.65625, -79.40625, "05", "t 2"),
    ("007", 1711425599, 43.75, -79.5, "05", None),
]


def local(pattern):
    return lambda s: datetime.fromtimestamp(s, TORONTO).strftime(pattern)


def utc(pattern):
    return lambda s: datetime.fromtimestamp(s, UTC).strftime(pattern)


def csv(rows, delimiter=",", time=str, mark=".", header=HEADER, cell="{}", end="\n"):
    lines = [header] + [
        (bus, time(s), *(str(x).replace(".", mark) for x in (north, east)), route, trip or "")
        for bus, s, north, east, route, trip in rows
    ]
    return "".join(delimiter.join(map(cell.format, line)) + end for line in lines)


def nested(rows):
    return [
        {
            "id": f"e{s}",
            "vehicle": {
                "vehicle": {"id": bus},
                "timestamp": str(s),
                "position": {"latitude": north, "longitude": east},
                "trip": {"routeId": route} | ({"tripId": trip} if trip else {}),
            },
        }
        for bus, s, north, east, route, trip in rows
    ]


def parquet(rows, time_type, time=int):
    table = pa.table(dict(zip(HEADER, zip(*rows, strict=True), strict=True)))
    table = table.set_column(1, "timestamp", pa.array([time(row[1]) for row in rows], time_type))
    sink = io.BytesIO()
    pq.write_table(table.set_column(0, "vehicle_id", table[0].dictionary_encode()), sink)
    return sink.getvalue()


def siri(rows):
    activities = "".join(
        f"<s:VehicleActivity><s:RecordedAtTime>{local('%FT%T%z')(s)}</s:RecordedAtTime>"
        f"<s:MonitoredVehicleJourney><s:LineRef>{route}</s:LineRef><s:FramedVehicleJourneyRef>"
        f"<s:DatedVehicleJourneyRef>{trip or ''}</s:DatedVehicleJourneyRef></s:FramedVehicleJourneyRef>"
        f"<s:VehicleLocation><s:Longitude>{east}</s:Longitude><s:Latitude>{north}</s:Latitude>"
        f"</s:VehicleLocation><s:VehicleRef>{bus}</s:VehicleRef></s:MonitoredVehicleJourney></s:VehicleActivity>"
        for bus, s, north, east, route, trip in rows
    )
    delivery = f"<s:VehicleMonitoringDelivery>{activities}</s:VehicleMonitoringDelivery>"
    return f'<s:Siri xmlns:s="http://www.siri.org.uk/siri">{delivery}</s:Siri>'


def nextbus(rows):
    last = max(row[1] for row in rows)
    vehicles = "".join(
        f'<vehicle id="{bus}" routeTag="{route}" tripTag="{trip or ""}" lat="{north}" lon="{east}" '
        f'secsSinceReport="{last - s}"/>'
        for bus, s, north, east, route, trip in rows
    )
    return f'<body>{vehicles}<lastTime time="{last}000"/></body>'


def zipped(text):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../../march/pings.csv", text)
        archive.writestr("__MACOSX/._pings.csv", b"\x00\x05")
    return sink.getvalue()


def tarred(text):
    sink, member = io.BytesIO(), tarfile.TarInfo("./march/pings.csv")
    member.size = len(text.encode())
    with tarfile.open(fileobj=sink, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(text.encode()))
    return sink.getvalue()


def records(rows):
    return [dict(zip(HEADER, row, strict=True)) for row in rows]


def within_routes(rows):
    routes = [
        {"id": route, "vehicles": [{"id": bus, "ts": s, "at": {"lat": north, "lng": east}, "trip": trip}]}
        for bus, s, north, east, route, trip in rows
    ]
    return json.dumps({"ok": True, "body": {"timestamp": 1800000000, "routes": routes}})


def siri_json(rows):
    activities = [
        {
            "RecordedAtTime": local("%FT%T%z")(s),
            "MonitoredVehicleJourney": {
                "LineRef": {"value": route},
                "OnwardCalls": {"OnwardCall": [{"ExpectedArrivalTime": utc("%FT%TZ")(s + 60)}] * 3},
                "MonitoredCall": {"VehicleLocationAtStop": {"Longitude": 1.5, "Latitude": 1.5}},
                "FramedVehicleJourneyRef": {"DatedVehicleJourneyRef": trip},
                "VehicleLocation": {"Longitude": east, "Latitude": north},
                "VehicleRef": {"value": bus},
            },
        }
        for bus, s, north, east, route, trip in rows
    ]
    return json.dumps(
        {"Siri": {"ServiceDelivery": {"VehicleMonitoringDelivery": [{"VehicleActivity": activities}]}}}
    )


def geojson(rows):
    features = [
        {
            "geometry": {"type": "Point", "coordinates": [float(east), float(north)]},
            "properties": {"vehicle": bus, "time": s, "route": route, "trip": trip},
        }
        for bus, s, north, east, route, trip in rows
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def sqlite(rows):
    table = '"x""; DROP TABLE stops; --"'
    database = sqlite3.connect(":memory:")
    database.executescript(
        f"CREATE TABLE stops (stop_id, lat, lon); INSERT INTO stops VALUES (1, 2.5, 3.5);"
        f"CREATE TABLE {table} ({', '.join(HEADER)}); CREATE VIEW again AS SELECT * FROM {table};"
    )
    with database:
        database.executemany(f"INSERT INTO {table} VALUES (?, ?, ?, ?, ?, ?)", rows)
    content = database.serialize()
    database.close()
    return content


def workbook(rows):
    cells = [(bus, datetime.fromtimestamp(s, TORONTO).replace(tzinfo=None), *rest) for bus, s, *rest in rows]
    return write_workbook(
        {"Notes": [["Made by", "depot"]], "GPS": [["AVL export"], [], HEADER, *cells], "Blank": []}
    )


SPELLINGS = {
    "plain": csv,
    "gzip": lambda rows: gzip.compress(csv(rows).encode()),
    "bzip2": lambda rows: bz2.compress(csv(rows).encode()),
    "xz": lambda rows: lzma.compress(csv(rows).encode(), preset=0),
    "zstd": lambda rows: pa.compress(csv(rows).encode(), "zstd", asbytes=True),
    "zip": lambda rows: zipped(csv(rows)),
    "tar": lambda rows: tarred(csv(rows)),
    "semicolons and decimal commas": lambda rows: "sep=;\n" + csv(rows, ";", mark=","),
    "quoted decimal commas": lambda rows: csv(rows, mark=",", cell='"{}"'),
    "tabs in UTF-16": lambda rows: csv(rows, "\t", end="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: csv(rows).encode("utf-16-be"),
    "byte-order mark": lambda rows: csv(rows).encode("utf-8-sig"),
    "Windows code page": lambda rows: csv(rows).encode("cp1252"),
    "old Mac line ends": lambda rows: csv(rows, end="\r"),
    "padded": lambda rows: csv(rows, "|", cell="  {} "),
    "space before quotes": lambda rows: csv(rows, ", ", cell='"{}"'),
    "other headers": lambda rows: csv(
        rows, header=("BUS", " GPS Time", "Lat (deg)", "LNG", "Line", "tripId")
    ),
    "title": lambda rows: "AVL export, March,,,,\n\nBy: depot\n" + csv(rows),
    "empty rows": lambda rows: csv(rows, end="\n,,,,,\n\n"),
    "trailing delimiter": lambda rows: csv(rows, end=",\n").replace("trip_id,", "trip_id"),
    "ids guarded from a spreadsheet": lambda rows: csv([(f'="{row[0]}"', *row[1:]) for row in rows]),
    "milliseconds": lambda rows: csv(rows, time=lambda s: s * 1000),
    "mixed epoch units": lambda rows: csv(rows, time=lambda s: s * 1000 ** (s % 4)),
    "ISO in UTC": lambda rows: csv(rows, time=utc("%FT%T.000Z")),
    "ISO with offset": lambda rows: csv(rows, time=local("%F %T%z")),
    "local ISO": lambda rows: csv(rows, time=local("%F %T")),
    "UTC by its header": lambda rows: csv(rows, time=utc("%F %T")).replace("timestamp", "Time (UTC)"),
    "day first": lambda rows: csv(rows, time=local("%d/%m/%Y %T")),
    "month first": lambda rows: csv(rows, time=local("%m/%d/%Y %I:%M:%S %p")),
    "dotted": lambda rows: csv(rows, time=local("%d.%m.%Y %H.%M.%S")),
    "month names": lambda rows: csv(rows, time=local("%a %b %d %T %Z %Y")),
    "compact": lambda rows: csv(rows, time=local("%Y%m%d%H%M%S")),
    "date and time apart": lambda rows: csv(rows, time=local("%F,%T")).replace("timestamp", "Date,Time"),
    "spreadsheet serial": lambda rows: csv(rows, time=lambda s: (s - 4 * 3600) / 86400 + 25569),
    "TIDES": lambda rows: (
        csv(rows, time=utc("%FT%TZ"))
        .replace("timestamp", "event_timestamp")
        .replace("trip_id", "trip_id_performed")
    ),
    "JSON Lines": lambda rows: "".join(
        json.dumps(dict(zip(HEADER, row, strict=True))) + "\n" for row in rows
    ),
    "nested JSON Lines": lambda rows: "\n".join(map(json.dumps, nested(rows))),
    "JSON message": lambda rows: json.dumps({"header": {}, "entity": nested(rows)}, indent=1),
    "wrapped JSON message": lambda rows: json.dumps(
        {"status": "OK", "response": {"header": {}, "entity": nested(rows)}, "error": None}
    ),
    "JSON array": lambda rows: json.dumps(records(rows)),
    "JSON array on each line": lambda rows: "\n".join(json.dumps([record]) for record in records(rows)),
    "JSON documents in a row": lambda rows: "\n".join(json.dumps(each, indent=1) for each in records(rows)),
    "JSON vehicles within routes": within_routes,
    "JSON beside a longer list": lambda rows: json.dumps(
        {"data": {"references": {"stops": [{"lat": 1.5, "lon": 2.5}] * 9}, "list": records(rows)}}
    ),
    "JSON names and rows": lambda rows: json.dumps({"DATA": rows, "COLUMNS": HEADER}),
    "JSON fields and rows": lambda rows: json.dumps(
        {"meta": {"columns": [{"name": name} for name in HEADER]}, "data": rows}
    ),
    "JSON cells on each line": lambda rows: "\n".join(map(json.dumps, [HEADER, *rows])),
    "JSON grid": lambda rows: json.dumps([HEADER, *rows]),
    "JSON columns": lambda rows: json.dumps(dict(zip(HEADER, zip(*rows, strict=True), strict=True))),
    "JSON keyed by number": lambda rows: json.dumps({"buses": dict(enumerate(records(rows)))}),
    "GeoJSON": geojson,
    "SIRI-VM as JSON": siri_json,
    "SQLite": sqlite,
    "workbook": workbook,
    "Portuguese": lambda rows: csv(
        rows, header=("ID Veículo", "DataHora", "Latitude", "Longitude", "Código da Linha", "viagem")
    ),
    "German": lambda rows: csv(
        rows, header=("Fahrzeugnummer", "Zeitstempel", "Breitengrad", "Längengrad", "Linie", "FahrtID")
    ),
    "Russian": lambda rows: csv(rows, header=("Номер ТС", "Время", "Широта", "Долгота", "Маршрут", "Рейс")),  # noqa: RUF001
    ".NET times": lambda rows: csv(rows, time=lambda s: f"/Date({s}000-0700)/"),
    "Parquet": lambda rows: parquet(rows, pa.timestamp("s", "UTC")),
    "Parquet with epochs": lambda rows: parquet(rows, pa.int64()),
    "Parquet with local times": lambda rows: parquet(rows, pa.timestamp("s"), lambda s: s - 4 * 3600),
    "SIRI-VM": siri,
    "SIRI-VM in UTF-16": lambda rows: siri(rows).encode("utf-16"),
    "NextBus": nextbus,
}


def as_rows(pings):
    fields = ("latitude", "longitude", "route_id", "trip_id")
    return [(ping["vehicle_id"], ping["event_time"].timestamp(), *map(ping.get, fields)) for ping in pings]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_pings(read, spelling):
    pings, rejected = read({"export": SPELLINGS[spelling](ROWS)})
    assert as_rows(pings) == ROWS
    assert {(ping["week"], ping["source"]) for ping in pings} == {("2024-W13", "avl/export")}
    assert not rejected


def test_protobuf_gives_the_same_pings(read, snapshot):
    assert as_rows(read({"a.pb": snapshot(ROWS[-1][1], ROWS)})[0]) == ROWS


@pytest.mark.parametrize(
    "spelling", ["JSON Lines", "nested JSON Lines", "quoted decimal commas", "JSON array", "JSON grid"]
)
def test_a_long_file_is_read_whole_across_blocks(read, monkeypatch, spelling):
    monkeypatch.setattr("bustr_transit.feeds.text.BLOCK_BYTES", 60_000)
    monkeypatch.setattr("bustr_transit.feeds.limits.MAX_LINE_BYTES", 70_000)
    monkeypatch.setattr("bustr_transit.feeds.limits.MAX_DOCUMENT_BYTES", 70_000)
    assert as_rows(read({"export": SPELLINGS[spelling](ROWS * 500)})[0]) == ROWS * 500


ids = st.text("0123456789ABxy", min_size=1, max_size=6)
any_rows = st.lists(
    st.tuples(
        ids,
        st.integers(1713000000, 1714400000),  # 13 to 29 April, so that day and month cannot be confused
        st.integers(1, 89 * 64).map(lambda n: n / 64),
        st.integers(-179 * 64, 179 * 64).map(lambda n: n / 64),
        ids,
        st.none() | ids,
    ),
    min_size=1,
    max_size=6,
)


@settings(max_examples=80)
@given(any_rows, st.sampled_from(sorted(SPELLINGS)))
def test_any_pings_survive_any_spelling(read, rows, spelling):
    assert as_rows(read({"export": SPELLINGS[spelling](rows)})[0]) == rows


def mutate(content, random):
    content = bytearray(content)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(content) + 1)
        elsewhere = random.randrange(len(content) + 1)
        marks = [
            b'"',
            b",",
            b"\n",
            b"{",
            b"[",
            b"<",
            b"\x00",
            b"\xff",
            b"9" * 25,
            b"-",
            b"e99",
            b":",
            b"null",
        ]
        filling = random.choice([b"", random.randbytes(1), random.choice(marks), content[elsewhere:][:40]])
        content[at : at + random.choice([0, 1, 1, 1, 8, 10**6])] = filling
    return bytes(content)


@pytest.mark.slow
def test_mutated_files_give_valid_rows_or_a_clear_error(read, snapshot):
    """FUZZ_ROUNDS sets how many."""
    random = Random(0)
    seeds = [write(ROWS) for write in SPELLINGS.values()] + [snapshot(ROWS[-1][1], ROWS)] * 8
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 1500))):
        seed = random.choice(seeds)
        content = mutate(seed.encode() if isinstance(seed, str) else seed, random)
        try:
            pings, rejected = read({"export": content})
        except InputError as error:
            assert error.cause.startswith("avl/export"), content
            continue
        for ping in pings:
            assert abs(ping["latitude"]) <= 90 and abs(ping["longitude"]) <= 180, content
            assert ping["vehicle_id"] and ping["week"] and 1989 < ping["event_time"].year < 2101, content
        assert all(row["week"] and json.loads(row["record"]) for row in rejected), content
