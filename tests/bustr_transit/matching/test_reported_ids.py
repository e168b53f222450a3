"""All that a ping says is used: its ids, the trip's start, its direction, and whether it is in service."""

from datetime import date

import pyarrow as pa
import pytest

from tests.bustr_transit.matching.town import EIGHT, HOUR, Pattern, at, east, match, network, pings, west

EVERY_TEN = {f"08{minute:02d}": 8 * HOUR + 60 * minute for minute in (0, 10, 20)}
NINE_LATE = east().drive(EIGHT + 540)


def saying(rows, **columns):
    for name, value in columns.items():
        column = pa.repeat(pa.scalar(value, rows[name].type), len(rows))
        rows = rows.set_column(rows.column_names.index(name), name, column)
    return rows


def only_trajectory(patterns, rows):
    (trajectory,) = match(patterns, rows).trajectories.fillna({"trip_id": "none"}).itertuples()
    return trajectory


@pytest.mark.parametrize("start_date", [None, date(2024, 3, 5)])
def test_a_route_and_a_start_time_name_a_trip(start_date):
    rows = saying(pings(NINE_LATE), start_time_s=8 * HOUR, start_date=start_date)
    trajectory = only_trajectory([east(trips=EVERY_TEN), west()], rows)
    assert (trajectory.trip_id, trajectory.trip_is_reported) == ("0800", True)


def test_a_start_time_picks_the_departure_of_a_trip_that_repeats():
    pattern = east(trips={"t": 0}, window=(6 * HOUR, 20 * HOUR, 600, True))
    rows = pings(NINE_LATE, trip="t")
    assert only_trajectory([pattern], rows).schedule_origin_time == 600
    assert only_trajectory([pattern], saying(rows, start_time_s=8 * HOUR)).schedule_origin_time == 0


def test_a_start_date_settles_the_day_of_service_round_the_clock():
    pattern = east(trips={"t": 0}, window=(0, 24 * HOUR, 600, False))
    rows = saying(pings(east().drive(at("2024-03-06 01:00")), trip="t"), start_date=date(2024, 3, 6))
    assert only_trajectory([pattern], rows).service_date == date(2024, 3, 6)


@pytest.mark.parametrize("trip", ["extra", "0810"])
def test_an_added_bus_is_kept_and_takes_no_scheduled_trip(trip):
    rows = saying(pings(NINE_LATE, trip=trip), schedule_relationship="ADDED")
    trajectory = only_trajectory([east(trips=EVERY_TEN)], rows)
    assert (trajectory.trip_id, trajectory.reports) == ("none", len(rows))


@pytest.mark.parametrize(("trip_type", "reasons"), [("Deadhead", {"out_of_service": 16}), ("In service", {})])
def test_a_tides_trip_type_says_whether_the_bus_is_in_service(trip_type, reasons):
    assert match([east()], saying(pings(east().drive()), trip_type=trip_type)).reasons == reasons


def test_a_trip_that_fits_outranks_a_wrong_route_but_one_left_on_does_not():
    north = Pattern(
        "north", [(0, 0), (1500, 0), (1500, 1500)], route="r2", trips={"n": 8 * HOUR, "early": 6 * HOUR}
    )
    wrong_route = only_trajectory([east(), north], pings(north.drive(), trip="n"))
    assert (wrong_route.trip_id, wrong_route.route_id) == ("n", "r2")
    for trip in ("n", "early"):
        assert only_trajectory([east(), north], pings(east().drive(), trip=trip)).trip_id == "east-0800"


def test_ids_that_change_before_the_shared_stop_cost_no_visit():
    onward = Pattern("onward", [(3000, 0), (3000, 3000)], route="r2", trips={"on": 8 * HOUR + 320})
    first, rest = east().drive(to_m=2000), east().drive(EIGHT + 220, from_m=2200)
    rows = pa.concat_tables([pings(first), pings(rest, onward.drive(EIGHT + 320), route="r2")])
    result = match([east(), onward], rows)
    assert result.stop_visits.trip_id_scheduled.value_counts().to_dict() == {"east-0800": 7, "on": 7}


def test_a_route_that_was_shown_minutes_ago_does_not_make_a_trajectory_of_its_own():
    rows = pa.concat_tables([pings(east().drive()), pings(west().drive(EIGHT + 320), route="garage")])
    result = match([east(), west(trips={"back": 8 * HOUR + 320})], rows)
    assert (result.patterns, set(result.reasons)) == (["east"], {"unknown_route"})


@pytest.mark.parametrize(
    ("clock", "leaves_s", "day"),
    [("03-05 00:40", 2400, 5), ("03-07 04:10", 28 * HOUR + 600, 6), ("03-07 02:58", 27 * HOUR - 120, 6)],
)
def test_night_trips_at_the_edges_of_a_feed_need_no_trip_id(clock, leaves_s, day):
    town = network(east(trips={"owl": leaves_s}), first=date(2024, 3, 5), last=date(2024, 3, 6))
    trajectory = only_trajectory([town], pings(east().drive(at(f"2024-{clock}"))))
    assert (trajectory.trip_id, trajectory.service_date, trajectory.reports) == (
        "owl",
        date(2024, 3, day),
        16,
    )


def test_a_bus_is_not_cut_at_three_on_the_night_that_the_version_changes():
    old = network(east(trips={"owl": 27 * HOUR - 120}), feed_id="old", last=date(2024, 3, 5))
    new = network(east(), feed_id="new", first=date(2024, 3, 6), precedence=1)
    trajectory = only_trajectory([old, new], pings(east().drive(at("2024-03-06 02:58"))))
    assert (trajectory.trip_id, trajectory.feed_id, trajectory.reports) == ("owl", "old", 16)
