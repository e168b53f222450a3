"""Trips, service dates and feed versions."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest

from bustr_transit.matching.matcher import Matcher
from schemas.config.matching import Matching
from tests.bustr_transit.matching.town import EIGHT, HOUR, at, east, match, network, pings

EVERY_TEN = {f"08{minute:02d}": 8 * HOUR + 60 * minute for minute in (0, 10, 20)}


@pytest.mark.parametrize(("minute", "trip"), [(1, "0800"), (6, "0800"), (9, "0810"), (24, "0820")])
def test_the_inferred_trip_takes_a_bus_to_be_late_rather_than_early(minute, trip):
    trajectory = match([east(trips=EVERY_TEN)], pings(east().drive(EIGHT + 60 * minute))).trajectories.iloc[0]
    assert (trajectory.trip_id, trajectory.trip_is_reported) == (trip, False)


def test_a_reported_trip_is_believed_when_it_is_late():
    visits = match([east(trips=EVERY_TEN)], pings(east().drive(EIGHT + 1200), trip="0800")).stop_visits
    assert visits.delay_s.tolist() == pytest.approx([1200] * 7, abs=0.1)


def test_a_trajectory_far_from_any_trip_has_no_schedule():
    result = match([east()], pings(east().drive(EIGHT + 5 * HOUR), trip="east-0800"))
    assert result.trajectories.trip_id.isna().tolist() == [True]
    assert result.stop_visits.delay_s.isna().all()
    assert result.stop_visits.scheduled_stop_sequence.tolist() == list(range(10, 71, 10))


@pytest.mark.parametrize("trip", [None, "owl"])
@pytest.mark.parametrize(
    ("leaves_s", "clock", "day", "week"),
    [
        (24 * HOUR - 120, "2024-03-17 23:58", date(2024, 3, 17), "2024-W11"),
        (27 * HOUR + 1800, "2024-03-18 03:30", date(2024, 3, 17), "2024-W11"),
        (1800, "2024-03-18 00:30", date(2024, 3, 18), "2024-W12"),
    ],
)
def test_the_trip_decides_the_service_date_at_the_end_of_a_week(trip, leaves_s, clock, day, week):
    result = match([east(trips={"owl": leaves_s})], pings(east().drive(at(clock)), trip=trip))
    for rows in (result.trajectories, result.matched_pings, result.stop_visits, result.traversals):
        assert set(zip(rows.service_date, rows.week, strict=True)) == {(day, week)}


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
def test_a_bus_is_on_time_on_the_day_that_clocks_change(day):
    visits = match([east()], pings(east().drive(at(f"{day} 08:00")))).stop_visits
    assert visits.delay_s.tolist() == pytest.approx([0] * 7, abs=0.1)


def test_headway_service_is_timed_from_its_real_start():
    pattern = east(trips={"template": 0}, window=(6 * HOUR, 20 * HOUR, 600, False))
    at_half_speed = pattern.track(EIGHT + 137, range(0, 3001, 100))
    visits = match([pattern], pings(at_half_speed)).stop_visits
    assert visits.delay_s.tolist() == pytest.approx(range(0, 301, 50), abs=8)


def test_exact_headways_are_a_timetable():
    pattern = east(trips={"template": 0}, window=(6 * HOUR, 20 * HOUR, 600, True))
    visits = match([pattern], pings(pattern.drive(EIGHT + 137))).stop_visits
    assert visits.delay_s.tolist() == pytest.approx([137] * 7, abs=0.1)


@pytest.mark.parametrize(("clock", "day"), [("01:00", 5), ("03:10", 6)])
def test_round_the_clock_headways_change_date_at_three(clock, day):
    pattern = east(trips={"template": 0}, window=(0, 24 * HOUR, 600, False))
    trajectory = match([pattern], pings(pattern.drive(at(f"2024-03-06 {clock}")))).trajectories.iloc[0]
    assert (trajectory.service_date, trajectory.trip_id) == (date(2024, 3, day), "template")


VERSIONS = [
    network(east(trips={"day": 8 * HOUR, "owl": 28 * HOUR}), feed_id="old", last=date(2024, 3, 5)),
    network(east(), feed_id="new", first=date(2024, 3, 6), last=date(2024, 3, 31), precedence=1),
]


@pytest.mark.parametrize(
    ("clock", "trip", "feed_id"),
    [("03-05 08:00", None, "old"), ("03-06 08:00", None, "new"), ("03-06 04:00", "owl", "old")],
)
def test_the_version_in_force_on_the_service_date_is_used(clock, trip, feed_id):
    result = match(VERSIONS, pings(east().drive(at(f"2024-{clock}")), trip=trip))
    assert result.trajectories.feed_id.tolist() == [feed_id]
    assert result.trajectories.trip_id.notna().all()


def test_pings_outside_every_version_are_rejected_in_their_own_week():
    result = match(VERSIONS, pings(east().drive(at("2024-06-01 08:00"))))
    assert result.reasons == {"no_feed_in_force": 16}
    row = result.rejected_rows.iloc[0]
    assert (row.week, row.stage, row.source, row.input) == ("2024-W10", "match", "avl.csv", "pings")


def test_a_lone_ping_is_matched_only_if_it_lies_on_the_trip_that_it_reports():
    on_trip = pings(east().track(EIGHT + 90, [700]), vehicle="a", trip="east-0800")
    off_path = pings(east().track(EIGHT + 90, [700]) + np.array([0, 0, 500]), vehicle="b", trip="east-0800")
    no_trip = pings(east().track(EIGHT + 90, [700]), vehicle="c")
    matcher = Matcher([network(east())], Matching())
    (row,) = matcher.match_to_reported_trips(pa.concat_tables([on_trip, off_path, no_trip])).to_pylist()
    assert (row["vehicle_id"], row["trip_id"], row["trip_is_reported"]) == ("a", "east-0800", True)
    assert row["start_m"] == pytest.approx(700, abs=0.1)
    assert matcher.match_to_reported_trips(no_trip).num_rows == 0
