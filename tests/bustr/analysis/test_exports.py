import csv
import json
from datetime import date, datetime
from zipfile import ZipFile

import pytest

from bustr.analysis.database import Database
from bustr.analysis.exports import export_segments, export_tides
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.tables.movement import SEGMENT_DAYS
from schemas.weeks import WeekRange
from tests.bustr.analysis.one_route import at, drive, on, store, store_streets, store_trajectories
from tests.bustr.analysis.timetabled import run, store_timetable, trip


@pytest.fixture
def tides(database, tmp_path):
    store_trajectories(database.lake, drive("2024-03-04 08:00", 0, None, (30.4, 45)))
    export_tides(database, tmp_path / "visits.csv", None)
    return list(csv.DictReader((tmp_path / "visits.csv").read_text().splitlines()))


def test_tides_numbers_visits_without_gaps_and_gives_utc(tides):
    assert [(row["trip_stop_sequence"], row["stop_id"], row["actual_arrival_time"]) for row in tides] == [
        ("1", "a", "2024-03-04T13:00:00Z"),
        ("2", "c", "2024-03-04T13:04:30Z"),
    ]


@pytest.fixture
def both_tables(database, tmp_path):
    store_timetable(database.lake, [trip("08:00", block_id="b1"), trip("08:10")])
    store_trajectories(database.lake, run("2024-03-04 08:00", 5, 0, 30), run("2024-03-04 08:10", None, 0))
    export_tides(database, tmp_path / "tides.zip", None)
    with ZipFile(tmp_path / "tides.zip") as archive:
        texts = {name.removesuffix(".csv"): archive.read(name).decode() for name in archive.namelist()}
    return {name: list(csv.DictReader(text.splitlines())) for name, text in texts.items()}


def test_trips_performed_joins_the_visits_to_the_gtfs(both_tables):
    whole, part = both_tables["trips_performed"]
    assert {visit["trip_id_performed"] for visit in both_tables["stop_visits"]} == {
        whole["trip_id_performed"],
        part["trip_id_performed"],
    }
    names = ("trip_id_scheduled", "route_id", "block_id", "schedule_trip_end", "actual_trip_start")
    assert [whole[name] for name in names] == [
        "08:00",
        "r7",
        "b1",
        "2024-03-04T13:04:00Z",
        "2024-03-04T13:00:05Z",
    ]
    assert (part["actual_trip_start"], part["actual_trip_end"]) == ("", "")


def test_a_suffix_that_names_no_format_is_refused(database, tmp_path):
    store_trajectories(database.lake, drive("2024-03-04 08:00", 0))
    with pytest.raises(ConfigError, match=r"End its name in \.csv"):
        export_tides(database, tmp_path / "visits.xlsx", None)
    with pytest.raises(ConfigError, match=r"End its name in \.geojson"):
        export_segments(database, tmp_path / "speeds.shp", None, 1)


@pytest.mark.parametrize("table", ["stop_visits", "trips_performed"])
def test_tides_meets_the_published_schema(both_tables, real_data, table):
    tides = both_tables[table]
    schema = json.loads((real_data / "formats" / "tides" / f"{table}.schema.json").read_text())
    fields = {field["name"]: field for field in schema["fields"]}
    parse = {
        "string": str,
        "integer": int,
        "date": date.fromisoformat,
        "datetime": lambda text: datetime.strptime(text, "%Y-%m-%dT%H:%M:%SZ"),
    }
    assert list(tides[0]) == [name for name in fields if name in tides[0]]
    assert len({tuple(row[name] for name in schema["primaryKey"]) for row in tides}) == len(tides)
    for row in tides:
        for name, field in fields.items():
            rules = field.get("constraints", {})
            if row.get(name):
                value = parse[field["type"]](row[name])
                assert value >= rules.get("minimum", value)
                assert value in rules.get("enum", [value])
            else:
                assert not rules.get("required")


def test_geojson_has_longitude_first_and_the_speed(database, tmp_path):
    store_streets(database.lake)
    day = {**on(at("2024-03-04")), "length_m": 200, "duration_s": 40}
    store(database.lake, SEGMENT_DAYS, [{**day, "segment_id": f"s{n}", "traversals": n} for n in (1, 2)])
    export_segments(database, tmp_path / "speeds.geojson", None, min_passes=2)
    [feature] = json.loads((tmp_path / "speeds.geojson").read_text())["features"]
    assert feature["geometry"] == {"type": "LineString", "coordinates": [[-79.4, 43.7], [-79.4, 43.7009]]}
    assert (feature["properties"]["segment_id"], feature["properties"]["speed_kmh"]) == ("s2", 18)


def test_weeks_without_rows_name_those_with_some(database):
    store_trajectories(database.lake, drive("2024-03-04 08:00", 0))
    with pytest.raises(NotEnoughDataError, match="2024-W10"):
        export_tides(Database(database.lake, WeekRange.parse("2023-W01")), None, None)
