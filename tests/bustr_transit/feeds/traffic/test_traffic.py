import json
import zipfile
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.traffic.lines import parse_line
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError

ENDS = "start_lat,start_lon,end_lat,end_lon"
TMCS = (
    "tmc,start_latitude,start_longitude,end_latitude,end_longitude,miles,timezone_name\n"
    "1+01,41.0,-104.0,41.01,-104.0,0.9,America/Denver\n"
    "1+01,41.0,-104.0,41.02,-104.0,1.5,America/Denver\n"
    "1-02,41.0,-103.0,41.01,-103.0,0.5,America/Chicago\n"
)
READINGS = (
    "tmc_code,measurement_tstamp,travel_time_seconds\n"
    "1+01,2024-01-10 08:00:00,180\n1-02,2024-01-10 08:00:00,30\n1-03,2024-01-10 08:00:00,30\n"
)


def read_path(path, **settings):
    tables = defaultdict(list)
    files = list_files(str(path), Storage())
    for rows in read_traffic(files, Agency(id="a", gtfs=".", **settings), "America/Chicago"):
        for table, part in rows.items():
            assert part.schema == table.schema
            tables[table.name] += part.to_pylist()
    return tables


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traffic") / "t.csv"

    def read_lines(*lines, **settings):
        path.write_text("\n".join(lines))
        return read_path(path, **settings)

    return read_lines


def column(rows, name):
    return [row[name] for row in rows]


def encode_polyline(points, decimals):
    text = ""
    for step in np.diff(np.round(np.array([(0, 0), *points]) * 10**decimals).astype(int), axis=0).ravel():
        number = -2 * step - 1 if step < 0 else 2 * step
        while number >= 32:
            number, low = divmod(number, 32)
            text += chr(low + 32 + 63)
        text += chr(number + 63)
    return text


def test_readings_by_end_points_give_each_link_once(read):
    tables = read(
        f"link_id,{ENDS},time,speed_kmh",
        "007,41.1,-87.1,41.2,-87.2,2024-03-04 02:00,36",
        "007,41.1,-87.1,41.2,-87.2,2024-03-04T15:00Z,0",
    )
    assert [
        (r["link_id"], r["week"], r["event_time"].hour, r["speed_mps"]) for r in tables["road_speeds"]
    ] == [
        ("007", "2024-W09", 8, 10),
        ("007", "2024-W10", 15, 0),
    ]
    (link,) = tables["road_links"]
    assert (link["link_id"], link["latitudes"], link["longitudes"]) == ("007", [41.1, 41.2], [-87.1, -87.2])


def test_bad_rows_are_rejected_with_their_reason(read):
    tables = read(
        f"link_id,{ENDS},time,speed_mph",
        "a,41,-87,42,-87,2024-03-04 10:00,-1",
        "b,41,-87,42,-87,2024-03-04 10:00,400",
        "c,41,-87,42,-87,noonish,20",
        "d,0,0,42,-87,2024-03-04 10:00,20",
        "e,41,-87,42,-87,2024-03-04 10:00,20",
    )
    assert column(tables["rejected_rows"], "reason") == [
        "no_speed",
        "impossible_speed",
        "bad_time",
        "no_link",
    ]
    assert column(tables["road_links"], "link_id") == column(tables["road_speeds"], "link_id") == ["e"]


def test_two_sides_of_a_street_that_share_an_id_stay_apart(read):
    tables = read(
        f"link_id,{ENDS},time,speed_mps",
        "a,41,-87,42,-87,2024-03-04 10:00,3",
        "a,42,-87,41,-87,2024-03-04 10:00,9",
    )
    start_of = {link["link_id"]: link["latitudes"][0] for link in tables["road_links"]}
    assert {start_of[row["link_id"]]: row["speed_mps"] for row in tables["road_speeds"]} == {41: 3, 42: 9}


def test_links_and_their_speeds_may_be_in_separate_files(tmp_path):
    (tmp_path / "links.csv").write_text('id,wkt\n5,"LINESTRING (-87 41, -87 42)"\n6,')
    (tmp_path / "speeds.csv").write_text("id;date;hour;Speed (km/h)\n5;25.03.2024;7;12,6")
    tables = read_path(tmp_path)
    ((link,), (speed,)) = tables["road_links"], tables["road_speeds"]
    assert link["link_id"] == speed["link_id"] == "5"
    assert (speed["event_time"], speed["speed_mps"]) == (datetime(2024, 3, 25, 12, tzinfo=UTC), 3.5)
    assert column(tables["rejected_rows"], "reason") == ["no_link"]


def test_uber_movement_rows_keep_their_way_and_nodes(read):
    tables = read(
        "year,month,day,hour,utc_timestamp,segment_id,osm_way_id,osm_start_node_id,osm_end_node_id,"
        "speed_mph_mean,speed_mph_stddev",
        "2020,1,2,3,2020-01-02T11:00:00.000Z,ab,77,9000000001,12,25,4",
    )
    ((link,), (speed,)) = tables["road_links"], tables["road_speeds"]
    assert (link["way_id"], link["from_node_id"], link["to_node_id"]) == ("77", 9_000_000_001, 12)
    assert (speed["event_time"].hour, speed["speed_mps"]) == (11, approx(11.176))


def test_a_geojson_file_has_its_speeds_in_its_properties(read):
    line = {"type": "LineString", "coordinates": [[-87.5, 41.5, 180], [-87.6, 41.7, 181]]}
    feature = {"type": "Feature", "geometry": line, "properties": {"speed_kph": 18, "time": 1709560800}}
    tables = read(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    assert column(tables["road_links"], "latitudes") == [[41.5, 41.7]]
    assert column(tables["road_speeds"], "speed_mps") == [5]


def test_a_polyline_decodes_as_in_its_specification():
    assert parse_line("_p~iF~ps|U_ulLnnqC_mqNvxq`@").tolist() == [
        [38.5, -120.2],
        [40.7, -120.95],
        [43.252, -126.453],
    ]


@given(
    st.lists(
        st.tuples(st.integers(10_00000, 80_00000), st.integers(-179_00000, 179_00000)),
        min_size=2,
        unique=True,
    )
)
def test_every_spelling_of_a_line_gives_the_same_points(hundred_thousandths):
    points = np.array(hundred_thousandths) / 1e5
    pairs = ", ".join(f"{longitude} {latitude}" for latitude, longitude in points)
    spellings = [
        f"LINESTRING({pairs})",
        f"SRID=4326;MultiLineString (({pairs}))",
        json.dumps({"type": "LineString", "bbox": [1, 2, 3, 4], "coordinates": points[:, ::-1].tolist()}),
        encode_polyline(points, 5),
        encode_polyline(points, 6),
    ]
    for text in spellings:
        assert parse_line(text) == approx(points)


@pytest.mark.parametrize(
    ("header", "when", "hours"),
    [
        ("day_of_week,hour", "Tuesday,8", [32]),
        ("day_type,time", "weekend,5:30 PM", [137.5, 161.5]),
        ("day,time_of_day", "Mon-Fri,06:00", [6, 30, 54, 78, 102]),
        ("iso_weekday,hour_of_day", "7,23", [167]),
        ("hour", "1", [1, 25, 49, 73, 97, 121, 145]),
        ("time_of_week_s", "9000", [2.5]),
        ("note", "always", [0, 24, 48, 72, 96, 120, 144]),
    ],
)
def test_a_table_with_no_dates_is_a_weekly_profile(read, header, when, hours):
    tables = read(f"way_id,{header},speed_kmh", f"77,{when},54")
    assert column(tables["road_profiles"], "time_of_week_s") == [3600 * hour for hour in hours]
    assert set(column(tables["road_profiles"], "speed_mps")) == {15}
    assert column(tables["road_links"], "way_id") == ["77"]


@pytest.mark.parametrize(
    ("numbering", "day"), [("monday_0", 1), ("monday_1", 0), ("sunday_0", 0), ("sunday_1", 6)]
)
def test_the_config_says_how_days_are_numbered(read, numbering, day):
    tables = read("way_id,dow,hour,speed_kmh", "77,1,0,54", traffic_columns={f"weekday_{numbering}": "dow"})
    assert column(tables["road_profiles"], "time_of_week_s") == [86_400 * day]


@given(st.lists(st.tuples(*[st.sampled_from(["", "-1", "41", "1e99", "x", "2024-07-25 10:00"])] * 4)))
def test_every_reading_is_kept_or_rejected(read, cells):
    lines = ["-87,-88,41,42,2024-07-25 09:00,9", *(",".join(("-87", "-88", *row)) for row in cells)]
    tables = read("start_lon,end_lon,start_lat,end_lat,time,speed_kmh", *lines)
    assert len(tables["road_speeds"]) + len(tables["rejected_rows"]) == len(lines)
    assert set(column(tables["road_speeds"], "link_id")) == set(column(tables["road_links"], "link_id"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("way_id,time,speed\n7,2024-07-25 10:00,30", "t.csv: speed does not state its unit.*speed_unit"),
        ("way_id,time,v\n7,2024-07-25 10:00,30", r"traffic_columns\.speed"),
        ("street,time,speed_kmh\nElm,2024-07-25 10:00,30", r"traffic_columns\.link_id"),
        ("way_id,dow,hour,speed_kmh\n7,1,8,30", r"traffic_columns\.weekday_monday_0"),
        ('wkt,speed_kmh\n"LINESTRING (630084 4833438, 630184 4833438)",30', "WGS 84"),
        ("way_id,when,speed_kmh\n7,1709560800,30\n7,1709561800,20", r"traffic_columns\.event_time"),
        (READINGS, "no TMC_Identification.csv"),
    ],
)
def test_a_table_that_cannot_be_read_says_what_to_do(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@pytest.mark.parametrize("name", ["Readings.csv", "download.zip"])
def test_npmrds_takes_length_place_and_zone_from_the_identification(tmp_path, name):
    files = {"Readings.csv": READINGS, "TMC_Identification.csv": TMCS}
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as download:
        for member, text in files.items():
            download.writestr(member, text) if name.endswith("zip") else (tmp_path / member).write_text(text)
    tables = read_path(tmp_path / name)
    # A mile and a half in three minutes is 30 mph, and half a mile in 30 s is 60 mph.
    assert column(tables["road_speeds"], "speed_mps") == approx([13.4112, 26.8224])
    assert [time.hour for time in column(tables["road_speeds"], "event_time")] == [15, 14]
    assert {link["link_id"]: link["latitudes"][1] for link in tables["road_links"]} == {
        "1+01": 41.02,
        "1-02": 41.01,
    }
    assert column(tables["rejected_rows"], "reason") == ["no_link"]


def test_chicagos_segments_agree_with_their_raw_values(real_data):
    path = real_data / "formats/speeds/chicago_segments.csv"
    raw = pd.read_csv(path, skipinitialspace=True)
    tables = read_path(path, speed_unit="mph")
    known = raw[raw.CURRENT_SPEED >= 0]
    assert len(tables["rejected_rows"]) == len(raw) - len(known)
    assert column(tables["road_speeds"], "speed_mps") == approx((known.CURRENT_SPEED * 0.44704).tolist())
    times = pd.to_datetime(known.LAST_UPDATED).dt.tz_localize("America/Chicago")
    assert column(tables["road_speeds"], "event_time") == times.tolist()
    ends = {int(link["link_id"]): link["longitudes"] for link in tables["road_links"]}
    assert [ends[name] for name in known.SEGMENTID] == approx(
        known[["START_LONGITUDE", "END_LONGITUDE"]].to_numpy()
    )


@pytest.mark.parametrize("name", ["Readings.csv", "TMC_Identification.csv"])
def test_the_npmrds_sample_is_refused_for_having_no_coordinates(real_data, name):
    with pytest.raises(InputError, match=r"TMC_Identification\.csv: none of its 10 links has coordinates"):
        read_path(real_data / "formats/speeds/npmrds" / name)
