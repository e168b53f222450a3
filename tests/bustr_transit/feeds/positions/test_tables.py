import json
from datetime import UTC, datetime

import pytest

from schemas.errors import InputError

HEADER = "vehicle,time,lat,lon\n"


def times(pings):
    return [f"{ping['event_time']:%m-%d %H:%M}" for ping in pings]


def test_every_row_is_kept_or_rejected_in_the_week_of_its_neighbours(read):
    pings, rejected = read(
        HEADER + "a,soon,43.6,-79.4\n"
        "a,2024-03-04T12:00:00Z,43.6,-79.4\n"
        "a,2024-03-04T12:00:10Z,0,0\n"
        "a,2024-03-04T12:00:20Z,143.6,-79.4\n"
        "NULL,2024-03-04T12:00:30Z,43.6,-79.4\n"
        "a,1970-01-01T00:00:00Z,43.6,-79.4\n"
        'a,"2024-03-04T12:00:40Z,43.6,-79.4\n'
        "a,2024-03-04T12:00:50Z,43.6,-79.4\n"
        "a,2024-03-04T12:01:00Z,43"
    )
    assert [ping["event_time"].second for ping in pings] == [0, 50]
    assert [row["reason"] for row in rejected] == [
        *("unreadable_time", "no_position", "impossible_position", "no_vehicle", "unreadable_time"),
        *("malformed_row", "malformed_row"),
    ]
    assert {row["week"] for row in rejected} == {"2024-W10"}
    assert json.loads(rejected[0]["record"])["time"] == "soon"


def test_a_quoted_value_may_span_lines(read):
    pings, rejected = read('note,vehicle,time,lat,lon\n"late,\nagain",a,1709553600,43.6,-79.4\n')
    assert ([ping["vehicle_id"] for ping in pings], rejected) == (["a"], [])


def test_the_small_hours_of_monday_belong_to_the_week_before(read):
    pings, _ = read(HEADER + "a,2024-03-04 02:59:59,43.6,-79.4\na,2024-03-04 03:00:01,43.6,-79.4\n")
    assert [ping["week"] for ping in pings] == ["2024-W09", "2024-W10"]


def test_the_repeated_hour_is_told_apart_by_the_order_of_a_bus_s_rows(read):
    clocks = [("a", "01:40"), ("a", "01:55"), ("b", "01:30"), ("a", "01:05"), ("a", "02:00")]
    pings, rejected = read(HEADER + "".join(f"{bus},2024-11-03 {at},43.6,-79.4\n" for bus, at in clocks))
    assert times(pings) == ["11-03 05:40", "11-03 05:55", "11-03 06:05", "11-03 07:00"]
    assert [json.loads(row["record"])["vehicle"] for row in rejected] == ["b"]


def test_an_ambiguous_date_is_refused_until_the_order_is_set(read):
    text = HEADER + "a,03/04/2024 08:00:05,43.6,-79.4\n"
    with pytest.raises(InputError, match=r'2024-03-04 or 2024-04-03.*date_order = "dmy"'):
        read(text)
    assert times(read(text, date_order="dmy")[0]) == ["04-03 12:00"]
    assert times(read(text, date_order="mdy")[0]) == ["03-04 13:00"]


def test_settings_name_the_zone_and_the_clock_s_error(read):
    pings, _ = read(HEADER + "a,2024-03-04 08:00:00,43.6,-79.4\n", avl_timezone="UTC", clock_offset_s=3600)
    assert pings[0]["event_time"] == datetime(2024, 3, 4, 7, tzinfo=UTC)


def test_an_unknown_column_is_refused_until_it_is_named(read):
    text = "ts,bus,x,y\n1709553600,a,-79.4,43.6\n"
    with pytest.raises(InputError, match=r"avl/pings.csv: no latitude column among \[ts, bus, x, y\]"):
        read(text)
    assert read(text, columns={"latitude": "Y", "longitude": "x"})[0][0]["latitude"] == 43.6


def test_a_misspelled_mapping_is_refused_even_for_an_optional_field(read):
    with pytest.raises(InputError, match=r'no column "rout" .* columns.route_id'):
        read("vehicle,time,lat,lon,rte\na,1709553600,43.6,-79.4,5\n", columns={"route_id": "rout"})


def test_another_script_is_refused_until_its_code_page_is_named(read):
    text = (HEADER + "Автобус,1709553600,43.6,-79.4\n").encode("cp1251")
    with pytest.raises(InputError, match="encoding = "):
        read(text)
    assert read(text, encoding="cp1251")[0][0]["vehicle_id"] == "Автобус"


def test_ids_that_a_data_frame_made_into_floats_are_whole_again(read):
    pings, _ = read("vehicle,time,lat,lon,trip\n7.0,1709553600,43.6,-79.4,12.0\n8.0,1709553600,43.6,-79.4,\n")
    assert [(ping["vehicle_id"], ping["trip_id"]) for ping in pings] == [("7", "12"), ("8", None)]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        (HEADER, "a,17095536{n:02},-122.3,47.6", 'swapped.*columns.latitude = "lon"'),
        (HEADER, "a,17095536{n:02},4833000,630000", "not in degrees"),
        (HEADER, "a,17095536{n:02},43°36'N,79°24'W", "not a number"),
        (HEADER, "a,1.70955E+12,43.6,-79.4", "a spreadsheet has rounded"),
        (HEADER, "a,08:00:{n:02},43.6,-79.4", "not a date and time"),
        (HEADER, "a,2024-03-04,43.6{n},-79.4", "no time of day"),
        (HEADER, "a,2024-03-04 08:15,43.6{n},-79.4", "seconds are lost"),
        (HEADER, "a,2024-03-04 08:15:{n:02} PST,43.6,-79.4", "avl_timezone"),
        ("id,time,lat,lon\n", "{n},170955{n:02}01,43.6,-79.4", "id differs on every row"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(read, header, row, message):
    with pytest.raises(InputError, match=message):
        read(header + "".join(row.format(n=n) + "\n" for n in range(30)))
