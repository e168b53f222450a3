"""Tables of stop times as agencies lay them out."""

from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.visits.columns import holds_stop_times
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from tests.bustr_transit.feeds.visits.files import EIGHT, clock, csv, full, read_files

DAY = "2024-03-05"
# Each stop's number from 1, its id, when it was due, and when the bus came. It left 25 s later.
CALLS = [(n + 1, f"S{n + 1}", 60 * n, 97 * n + 3) for n in range(8)]
ARRIVALS = [(stop, at, None) for _, stop, _, at in CALLS]
BOTH = [(stop, at, at + 25) for _, stop, _, at in CALLS]


def table(header, make_cells):
    """Write one trip. `make_cells` gets each stop's due and real time, and gives the header's last cells."""
    rows = ((DAY, "T", n, stop, *make_cells(due, at)) for n, stop, due, at in CALLS)
    return {"visits.csv": csv(f"date,trip_id,stop_sequence,stop_id,{header}", rows)}


@pytest.mark.parametrize(
    ("header", "make_cells", "expected"),
    [
        ("arrival", lambda due, at: [28_800 + at], ARRIVALS),
        ("ACT_ARR_TIME,SCH_ARR_TIME", lambda due, at: [28_800 + at, 28_800 + due], ARRIVALS),
        ("scheduled,actual", lambda *times: [f"1900-01-01T{clock(s)}Z" for s in times], ARRIVALS),
        ("stopTimeSchedule,stopTimeReal", lambda due, at: [full(due), full(at)], ARRIVALS),
        ("time,time_utc", lambda due, at: [28_800 + at, EIGHT + at], ARRIVALS),
        ("arrival", lambda due, at: [45_356 + (28_800 + at) / 86_400], ARRIVALS),
        ("hora_chegada_prevista,hora_chegada_real", lambda due, at: map(clock, (due, at)), ARRIVALS),
        ("arrival,departure", lambda due, at: [28_800 + at, 0], ARRIVALS),
        ("timestamp", lambda due, at: [EIGHT + at], ARRIVALS),
        (
            "arrival_time,departure_time,observed_arrival",
            lambda due, at: map(clock, (due, due, at)),
            ARRIVALS,
        ),
        ("arrival_time,departure_time,actual_time", lambda due, at: map(clock, (due, due, at)), ARRIVALS),
        ("departure_time,actual_arrival_time", lambda due, at: map(clock, (due, at)), ARRIVALS),
        ("arrival_time,arrival_delay", lambda due, at: [clock(due), at - due], ARRIVALS),
        ("arrival_time,arrival_delay", lambda due, at: [clock(at), at - due], ARRIVALS),
        ("scheduled_arrival,delay_seconds", lambda due, at: [clock(due), at - due], ARRIVALS),
        ("arrival_time,created_at", lambda due, at: [clock(at), full(at + 40)], ARRIVALS),
        ("ANKUNFTSZEIT,AN_PROGNOSE", lambda due, at: [full(due), full(at)], ARRIVALS),
        ("STOP_TIME,ARRIVE_TIME,LEAVE_TIME", lambda due, at: [28_800 + s for s in (due, at, at + 25)], BOTH),
        ("DoorOpenTime,DoorCloseTime,boardings", lambda due, at: [clock(at), clock(at + 25), 3], BOTH),
        ("arrival_time,door_open,door_close", lambda due, at: map(clock, (due, at, at + 25)), BOTH),
        ("aimedArrivalTime,arrivalTime,departureTime", lambda due, at: map(full, (due, at, at + 25)), BOTH),
        ("actual_arrival_time,departure_time", lambda due, at: map(clock, (at, at + 25)), BOTH),
    ],
)
def test_the_observed_times_are_found_whatever_stands_beside_them(tmp_path, header, make_cells, expected):
    read = read_files(tmp_path, table(header, make_cells))
    assert (read.times, read.outcomes) == (expected, {})


def test_a_timetable_beside_a_time_of_unknown_meaning_is_refused_until_one_is_named(tmp_path):
    files = table("arrival_time,departure_time,t2", lambda due, at: map(clock, (due, due, at)))
    with pytest.raises(InputError, match=r'visit_columns.actual_arrival_time = "t2"'):
        read_files(tmp_path, files)
    assert read_files(tmp_path, files, visit_columns={"actual_arrival_time": "t2"}).times == ARRIVALS


def test_round_times_beside_a_delay_in_no_clear_unit_are_refused(tmp_path):
    with pytest.raises(InputError, match="as opposed to planned"):
        read_files(tmp_path, table("arrival_time,delay", lambda due, at: [clock(due), (at - due) // 60]))


def test_a_time_that_is_the_same_each_day_is_the_timetables(tmp_path):
    rows = [
        (f"2024-03-0{5 + day}", "T", stop, clock(at), clock(at + 7 + day))
        for day in range(2)
        for _, stop, _, at in CALLS
    ]
    read = read_files(tmp_path, {"v.csv": csv("date,trip,stop,arrival_time,arrival_2", rows)})
    assert read.times[0] == ("S1", 10, None)


def test_planned_times_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match="no actual_arrival_time column"):
        read_files(tmp_path, table("scheduled_arrival_time", lambda due, at: [clock(due)]))


def test_with_no_date_or_sequence_a_trip_keeps_its_day_and_order_across_files_and_three_at_night(tmp_path):
    night = 19 * 3600  # 03:00 on the next day
    rows = [("owl", "C", full(night + 60)), ("owl", "A", full(night - 120)), ("owl", "B", full(night - 60))]
    rows += [("T", "Z", full(0)), ("T", "Y", full(0)), ("T", "Z", full(86_400))]
    header = "trip_id,stop_id,arrival_time"
    read = read_files(tmp_path, {"a.csv": csv(header, [("T", "X", full(60))]), "b.csv": csv(header, rows)})
    assert [(d.day, *rest) for d, *rest in read.pick("service_date", "trip_stop_sequence", "stop_id")] == [
        *((5, 1, "Z"), (5, 2, "Y"), (5, 3, "X")),
        *((5, 1, "A"), (5, 2, "B"), (5, 3, "C")),
        (6, 1, "Z"),
    ]


@pytest.mark.parametrize("second_date", [DAY, "2024-03-06"], ids=["service", "calendar"])
def test_a_plain_date_may_be_the_service_day_or_the_calendars(tmp_path, second_date):
    rows = [(DAY, "T", "A", "23:59:00"), (second_date, "T", "B", "00:01:00")]
    read = read_files(tmp_path, {"v.csv": csv("date,trip_id,stop_id,arrival_time", rows)})
    assert read.pick("service_date", "actual_arrival_time") == [
        (date(2024, 3, 5), s) for s in (57_540, 57_660)
    ]


def test_a_clock_in_the_small_hours_after_the_clocks_changed_is_not_an_hour_off(tmp_path):
    text = csv("service_date,trip_id,stop_id,arrival_time", [("2024-03-10", "T", "A", "00:30:00")])
    (visit,) = read_files(tmp_path, {"v.csv": text}).visits
    assert f"{visit['actual_arrival_time']:%d %H:%M}" == "11 05:30"


@given(st.data(), st.booleans(), st.sampled_from([("ARR", "DEP"), ("Door open", "Door closed"), ("A", "D")]))
def test_events_in_any_order_and_files_make_the_same_visits(tmp_path_factory, data, has_sequence, words):
    loop = [(n, "S1" if n == len(CALLS) else stop, at) for n, stop, _, at in CALLS]
    events = [("T", n, stop, words[side], full(at + 25 * side)) for n, stop, at in loop for side in (0, 1)]
    events, cut = data.draw(st.permutations(events)), data.draw(st.integers(0, len(events)))
    header = f"trip_id,{'stop_sequence' if has_sequence else 'load'},stop_id,event_type,event_time"
    files = {"a.csv": csv(header, events[:cut]), "b.csv": csv(header, events[cut:])}
    read = read_files(tmp_path_factory.mktemp("events"), files)
    assert read.times == [(stop, at, at + 25) for _, stop, at in loop]
    assert read.outcomes == {"merged": len(loop)}


def test_doors_that_open_twice_at_a_stop_make_one_visit(tmp_path):
    rows = [("T", stop, full(at), full(at + 10)) for stop, at in (("A", 0), ("A", 30), ("B", 100))]
    read = read_files(tmp_path, {"v.csv": csv("trip,stop,doors_opened,doors_closed", rows)})
    assert read.times == [("A", 0, 40), ("B", 100, 110)]


def test_two_buses_with_one_trip_number_are_two_trips(tmp_path):
    rows = [(bus, 1, n, stop, full(at + bus)) for bus in (100, 200) for n, stop, _, at in CALLS[:2]]
    read = read_files(tmp_path, {"v.csv": csv("vehicle,trip_number,seq,stop,arrival", rows)})
    assert read.pick("trip_id_performed", "actual_arrival_time") == [
        *(("1 100", 103), ("1 100", 200), ("1 200", 203), ("1 200", 300))
    ]


def test_with_no_trip_column_a_trip_ends_where_the_sequence_starts_again(tmp_path):
    rows = [(7, n, stop, full(start + at)) for start in (0, 600) for n, stop, _, at in CALLS[:2]]
    read = read_files(tmp_path, {"v.csv": csv("bus,stop_seq,stop,arrival", rows)})
    assert read.pick("trip_id_performed") == [("7 08:00:03",)] * 2 + [("7 08:10:03",)] * 2


def test_a_column_that_has_no_known_name_is_guessed_from_its_values(tmp_path):
    rows = [(f"T{trip}", stop, full(600 * trip + at)) for trip in range(3) for _, stop, _, at in CALLS]
    with pytest.raises(InputError, match=r'visit_columns.trip_id_performed = "qq"'):
        read_files(tmp_path, {"v.csv": csv("qq,zz,arrival", rows)})
    with pytest.raises(InputError, match=r'visit_columns.stop_id = "zz"'):
        read_files(tmp_path, {}, visit_columns={"trip_id_performed": "qq"})


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("tripId,stopCode,stopTimeReal", ("T", "A", full(0)), True),
        ("trip_id,stop_id,lat,lon,arrival_time", ("T", "A", 1.5, 2.5, full(0)), True),
        ("trip_id,stop_id,lat,lon,timestamp", ("T", "A", 1.5, 2.5, full(0)), False),
        (
            "trip_id,arrival_time,departure_time,stop_id,stop_sequence",
            ("T", clock(0), clock(0), "A", 1),
            False,
        ),
        ("stop_id,stop_lat,stop_lon", ("A", 1.5, 2.5), False),
        ("station,time,temp", ("KORD", full(0), 3), False),
    ],
)
def test_stop_times_are_told_from_pings_timetables_and_weather(tmp_path, header, row, expected):
    (tmp_path / "t.csv").write_text(csv(header, [row]))
    (file,) = list_files(str(tmp_path), Storage())
    assert holds_stop_times(next(read_table(file, Agency(id="a")))) is expected


_HEADERS = (
    *("date", "service_date", "trip_id", "stop_id", "stop_sequence", "vehicle", "arrival_time", "event_type"),
    *("door_close", "actual", "scheduled", "timestamp", "feed_timestamp", "arrival_delay", "direction", "x"),
)
_CELLS = (
    "",
    "0",
    "1",
    "-7",
    "1e30",
    "T",
    "ARR",
    "DEP",
    DAY,
    clock(5),
    "25:61",
    full(9),
    str(EIGHT),
    "28800",
    "é",
)


@given(st.lists(st.sampled_from(_HEADERS), min_size=3, max_size=9, unique=True), st.data())
def test_any_table_is_read_or_refused_clearly(tmp_path_factory, header, data):
    header = list(dict.fromkeys(["trip_id", "stop_id", *header]))
    pools = [
        st.sampled_from(data.draw(st.lists(st.sampled_from(_CELLS), min_size=1, max_size=3))) for _ in header
    ]
    rows = data.draw(st.lists(st.tuples(*pools), max_size=8))
    try:
        read = read_files(tmp_path_factory.mktemp("fuzz"), {"v.csv": csv(",".join(header), rows)})
    except InputError as error:
        assert "v.csv" in error.cause
    else:
        keys = read.pick("service_date", "trip_id_performed", "trip_stop_sequence")
        assert len(set(keys)) == len(keys) and not any(None in key for key in keys)
        assert len(keys) + read.outcomes.total() == sum(any(row) for row in rows)


def events(header, arrived, left):
    """Write one trip with a row for each arrival and departure, told apart in the column `header`."""
    kinds = ((arrived, 0), (left, 25))
    rows = (("T", stop, kind, full(at + later)) for _, stop, _, at in CALLS for kind, later in kinds)
    return {"events.csv": csv(f"trip,stop,{header},time", rows)}


@pytest.mark.parametrize(
    "spelling", [("A/D", "A", "D"), ("typ", "Ankunft", "Abfahrt"), ("evento", "LLEGADA", "SALIDA")]
)
def test_events_are_told_apart_in_other_spellings(tmp_path, spelling):
    assert read_files(tmp_path, events(*spelling)).times == BOTH


def test_the_timetables_rows_among_observed_ones_are_set_aside(tmp_path):
    read = read_files(tmp_path, events("kind", "Actual", "Scheduled"))
    assert (read.times, read.outcomes["other_event"]) == (ARRIVALS, len(CALLS))


def test_two_times_for_each_visit_are_refused_if_nothing_says_which_is_which(tmp_path):
    with pytest.raises(InputError, match="two times at most stops"):
        read_files(tmp_path, events("event_type", 1, 2))
