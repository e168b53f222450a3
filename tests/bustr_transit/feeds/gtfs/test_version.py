import json
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError
from tests.bustr_transit.feeds.gtfs.small import CALENDAR, CALLS, FILES, feed_of, read, write

EIGHT = 8 * 3600


def trip_of(folder, times, stops="ABCD", distances=("", "", "", "")):
    calls = zip(times, stops, distances, strict=True)
    rows = "".join(f"t,{time},{time},{stop},{at},{far}\n" for at, (time, stop, far) in enumerate(calls))
    return feed_of(folder, stop_times=CALLS + rows).trips.to_pylist()[0]


def list_days(feed):
    return [day.day for day in feed.service_dates["service_date"].to_pylist()]


def test_a_feed_is_read_as_written(tmp_path):
    feed = feed_of(tmp_path)
    (trip,), (pattern,) = feed.trips.to_pylist(), feed.patterns.to_pylist()
    assert (feed.timezone, pattern["route_name"], pattern["direction_id"]) == ("Africa/Libreville", "007", 1)
    assert (pattern["stop_ids"], trip["stop_sequences"]) == (["A", "B", "D"], [1, 5, 10])
    assert trip["arrivals_s"] == [EIGHT, EIGHT + 300, EIGHT + 1200]
    assert trip["departures_s"] == [EIGHT + 30, EIGHT + 300, EIGHT + 1200]
    assert (trip["pattern_id"], trip["window_starts_s"]) == (pattern["pattern_id"], [])


def test_a_pattern_outlives_its_route_id_but_not_a_change_of_stops(tmp_path):
    renamed = {
        "routes": FILES["routes"].replace("\nr,", "\nx,"),
        "trips": FILES["trips"].replace("\nr,", "\nx,"),
    }
    rerouted = {"stop_times": FILES["stop_times"].replace(",B,", ",C,")}
    old, same, other = (
        feed_of(tmp_path, **changes).patterns["pattern_id"] for changes in ({}, renamed, rerouted)
    )
    assert old == same != other


def test_a_loop_keeps_both_visits_in_the_order_of_their_numbers(tmp_path):
    rows = "t,8:20:00,8:20:00,A,10\nt,8:00:00,8:00:00,A,2\nt,8:10:00,8:10:00,C,9\n"
    assert feed_of(tmp_path, stop_times=CALLS + rows).patterns["stop_ids"].to_pylist() == [["A", "C", "A"]]


@pytest.mark.parametrize(
    ("times", "minutes"),
    [
        (["08:00:00", "", "NA", "08:20:00"], [480, 485, 495, 500]),
        (["", "08:05:00", "08:15:00", ""], [480, 485, 495, 500]),
        (["23:50:00", "23:55:00", "24:05:00", "24:10:00"], [1430, 1435, 1445, 1450]),
        (["23:50:00", "", "00:05:00", "00:10:00"], [1430, 1435, 1445, 1450]),
        (["8:00", "8:06", "8:05", "8:20"], [480, 486, 486, 500]),
    ],
)
def test_times_come_out_complete_and_rising(tmp_path, times, minutes):
    assert trip_of(tmp_path, times)["arrivals_s"] == [60 * minute for minute in minutes]


@pytest.mark.parametrize(
    ("distances", "minutes"),
    [
        ((0, 1500, 4000, 5000), [0, 6, 16, 20]),
        ((0, 1.5, 4, 5), [0, 6, 16, 20]),
        ((0, 4000, 1500, 5000), [0, 5, 15, 20]),
        ((0, 4800, 4900, 5000), [0, 5, 15, 20]),
        ((0, 0, 0, 0), [0, 5, 15, 20]),
    ],
)
def test_stated_distances_space_blank_times_in_any_unit_unless_wrong(tmp_path, distances, minutes):
    trip = trip_of(tmp_path, ["08:00:00", "", "", "08:20:00"], distances=distances)
    assert trip["arrivals_s"] == [EIGHT + 60 * minute for minute in minutes]


def test_frequency_windows_are_sorted_and_may_pass_midnight(tmp_path):
    windows = (
        "trip_id,start_time,end_time,headway_secs,exact_times\nt,22:00,01:00,1800,1\nt,06:00,22:00,600,\n"
    )
    (trip,) = feed_of(tmp_path, frequencies=windows).trips.to_pylist()
    assert (trip["window_starts_s"], trip["window_ends_s"]) == ([21_600, 79_200], [79_200, 90_000])
    assert (trip["window_headways_s"], trip["window_is_exact"]) == ([600, 1800], [False, True])


def test_exceptions_add_and_remove_days(tmp_path):
    feed = feed_of(
        tmp_path, calendar_dates="service_id,date,exception_type\nweek,20240305,2\nweek,20240316,1\n"
    )
    assert list_days(feed) == [4, 6, 7, 8, 16]
    assert (feed.start_date, feed.end_date) == (date(2024, 3, 3), date(2024, 3, 16))


def test_calendar_dates_alone_are_enough(tmp_path):
    dates = "service_id,date,exception_type\nweek,20240309,1\nweek,20240302,1\n"
    assert list_days(feed_of(tmp_path, calendar=None, calendar_dates=dates)) == [2, 9]


def test_a_calendar_without_end_is_cut_off(tmp_path):
    assert (
        feed_of(tmp_path, calendar=CALENDAR + "week,1,0,0,0,0,0,0,20240101,99991231\n").end_date.year == 2059
    )


@pytest.mark.parametrize(("stated", "days"), [("20240305,20240401", (5, 10)), ("20200101,20201231", (3, 10))])
def test_feed_info_narrows_the_period_unless_it_is_stale(tmp_path, stated, days):
    feed = feed_of(tmp_path, feed_info=f"feed_start_date,feed_end_date\n{stated}\n")
    assert (feed.start_date.day, feed.end_date.day) == days


def test_only_buses_are_modelled_unless_the_config_says_otherwise(tmp_path):
    kinds = [0, 2, 3, 11, 109, 200, 715, 800, 1000]
    write(
        tmp_path,
        routes="route_id,route_type\n" + "".join(f"{kind},{kind}\n" for kind in kinds),
        trips="route_id,service_id,trip_id\n" + "".join(f"{kind},week,{kind}\n" for kind in kinds),
        stop_times=CALLS + "".join(f"{kind},8:00,8:00,A,1\n{kind},8:09,8:09,B,2\n" for kind in kinds),
    )
    ((buses, rejected),), ((trams, _),) = read(tmp_path), read(tmp_path, route_types=(0,))
    assert buses.trips["trip_id"].to_pylist() == ["11", "200", "3", "715", "800"]
    assert (buses.routes.num_rows, rejected.num_rows, trams.trips["trip_id"].to_pylist()) == (9, 0, ["0"])


def test_shape_points_are_ordered_by_number_and_strays_left_out(tmp_path):
    points = "s,0,9.04,10\ns,0,9,1\ns,0,0,2\ns,0,-89,3\ns,0.001,9.02,9\n"
    feed = feed_of(tmp_path, shapes="shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n" + points)
    assert feed.shapes["longitudes"].to_pylist() == [[9, 9.02, 9.04]]


@pytest.mark.parametrize(
    ("name", "line", "reason", "shown"),
    [
        ("stops", "E,,north,9", "bad_position", "north"),
        ("stops", "A,Again,0,9.5", "duplicate", "Again"),
        ("routes", "q,Q,,bus", "bad_value", "bus"),
        ("trips", "ghost,week,u", "unknown_route", "ghost"),
        ("trips", "r,never,u", "unknown_service", "never"),
        ("trips", "r,week,bare", "too_few_stops", "bare"),
        ("stop_times", "t,08:10:00,08:10:00,Z,7", "unknown_stop", "Z"),
        ("stop_times", "t,8h10,8h10,C,7", "bad_time", "8h10"),
        ("stop_times", "t,08:10:00,08:10:00,C,x", "bad_sequence", "x"),
        ("stop_times", "t,08:10:00,08:10:00,C,5", "duplicate", "C"),
        ("stop_times", "u,08:10:00,08:10:00,C,7", "unknown_trip", "u"),
        ("stop_times", "t,1,2,3,4,5,6", "malformed_row", "t,1,2,3,4,5,6"),
        ("calendar", "odd,1,1,1,1,1,1,1,20240230,20240310", "bad_date", "20240230"),
    ],
)
def test_a_bad_row_is_set_aside_with_its_reason_and_costs_nothing_else(tmp_path, name, line, reason, shown):
    ((feed, rejected),) = read(write(tmp_path / "gtfs", **{name: f"{FILES[name]}{line}\n"}))
    (row,) = rejected.to_pylist()
    assert (row["source"], row["reason"], row["week"]) == (f"gtfs/{name}.txt", reason, "2024-W09")
    assert shown in json.loads(row["record"]).values()
    assert feed.patterns["stop_ids"].to_pylist() == [["A", "B", "D"]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stops": None, "calendar": None}, "it has no stops.txt, calendar.txt"),
        ({"stops": "stop_id,stop_lon\nA,9\n"}, r"stops.txt: no stop_lat column among \[stop_id, stop_lon\]"),
        ({"agency": "agency_timezone\nEastern\n"}, "'Eastern' is not a time zone"),
        ({"routes": "route_id,route_type\nr,2\n"}, r"route_types = \[2\]"),
        ({"trips": "route_id,service_id,trip_id\nr,week,t-1\n"}, "it has 't' where trips.txt has 't-1'"),
        ({"stop_times": CALLS + "t,,,A,1\nt,,,B,2\n"}, "1 no_times in trips.txt"),
        ({"calendar": CALENDAR + "week,0,0,0,0,0,0,0,20240303,20240310\n"}, "runs no modelled trip"),
    ],
)
def test_a_feed_that_cannot_be_used_says_why(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        feed_of(tmp_path, **changes)


@given(
    st.sampled_from(sorted(FILES)),
    st.integers(0, 150),
    st.integers(0, 30),
    st.text(',\n"-.:09e ', max_size=6),
)
def test_a_garbled_file_gives_a_sound_feed_or_a_clear_error(tmp_path_factory, name, at, length, noise):
    garbled = FILES[name][:at] + noise + FILES[name][at + length :]
    try:
        feed = feed_of(tmp_path_factory.mktemp("gtfs"), **{name: garbled})
    except InputError as error:
        assert error.cause.startswith("gtfs")
    else:
        assert all(
            times == sorted(times) and len(times) > 1 for times in feed.trips["arrivals_s"].to_pylist()
        )


def test_details_are_kept_without_changing_the_id_that_the_first_release_gave(tmp_path):
    detailed = feed_of(
        tmp_path,
        agency="agency_id,agency_name,agency_timezone\nL,Lagoon,Africa/Libreville\n",
        trips="route_id,service_id,trip_id,direction_id,shape_id,block_id\nr,week,t,1,s,b7\n",
        stop_times="trip_id,arrival_time,departure_time,stop_id,stop_sequence,timepoint,pickup_type,drop_off_type\n"
        "t,08:00:00,08:00:30,A,1,1,,1\nt,08:05:00,08:05:00,B,5,0,3,9\nt,08:20:00,08:20:00,D,10,,1,0\n",
    )
    (trip,), (route,), plain = detailed.trips.to_pylist(), detailed.routes.to_pylist(), feed_of(tmp_path)
    assert (trip["block_id"], trip["timepoints"], trip["shape_dists"]) == ("b7", [True, False, True], None)
    assert (trip["pickup_types"], trip["drop_off_types"]) == ([0, 3, 1], [1, 0, 0])
    assert (route["operator_id"], route["operator_name"]) == ("L", "Lagoon")
    assert detailed.feed_id == plain.feed_id == "effb7333a19c0b5"
    assert detailed.digest != plain.digest
