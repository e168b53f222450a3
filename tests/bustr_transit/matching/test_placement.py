"""Which pattern a bus is on, where along it, and where one trajectory ends."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bustr_transit.geometry import Plane
from bustr_transit.matching.grid import PING, build_grid, locate_pings
from bustr_transit.matching.path_index import PathIndex
from tests.bustr_transit.matching.town import EIGHT, HOUR, Pattern, east, match, network, pings, west

LOOP = Pattern("loop", [(0, 0), (1000, 0), (1000, 1000), (0, 1000), (0, 0)])


def test_pings_are_placed_at_their_distance_and_offset():
    track = east().drive() + np.array([0, 0, 12])
    matched = match([east()], pings(track)).matched_pings
    assert matched.along_m.tolist() == pytest.approx(range(0, 3001, 200), abs=0.1)
    assert matched.offset_m.tolist() == pytest.approx([12] * 16, abs=0.1)
    assert matched.next_stop_sequence.tolist()[1:4] == [20, 20, 30]


@pytest.mark.parametrize("route", ["r1", "Line r1", None])
def test_direction_comes_from_the_movement(route):
    result = match([east(), west()], pings(west().drive(), east().drive(EIGHT + 400), route=route))
    assert result.patterns == ["west", "east"]
    assert result.trajectories.reports.tolist() == [16, 16]


def test_with_no_route_the_street_decides_between_routes():
    turning = Pattern("turning", [(0, 0), (1000, 0), (1000, 2000)], route="r2")
    result = match([east(), turning], pings(turning.drive(), route=None, trip="unheard of"))
    assert result.trajectories.route_id.tolist() == ["r2"]
    assert not result.reasons


@pytest.mark.parametrize(("route", "reason"), [("rail", "route_not_modelled"), ("r9", "unknown_route")])
def test_a_route_with_no_patterns_is_rejected_even_beside_a_bus_route(route, reason):
    assert match([east()], pings(east().drive(), route=route)).reasons == {reason: 16}


@pytest.mark.parametrize("trip", [None, "loop-0800"])
def test_each_lap_of_a_loop_is_a_trajectory(trip):
    laps = LOOP.track(EIGHT, np.arange(0, 12_000, 220) % 4000)
    result = match([LOOP], pings(laps, trip=trip))
    assert result.patterns == ["loop"] * 3
    assert result.matched_pings.along_m.tolist() == pytest.approx(np.arange(0, 12_000, 220) % 4000, abs=1)


def test_out_and_back_street_keeps_moving_forward():
    spur = Pattern("spur", [(0, 0), (1000, 0), (1000, 800), (1000, 0), (2000, 0)])
    result = match([spur], pings(spur.drive(every_s=12)))
    assert result.matched_pings.along_m.tolist() == pytest.approx(range(0, 3601, 120), abs=1)


@pytest.mark.parametrize("driven", ["east", "branch", "short"])
def test_a_branch_or_short_turn_is_told_from_its_trunk(driven):
    patterns = [
        east(),
        Pattern("branch", [(0, 0), (2000, 0), (2000, 1000)]),
        Pattern("short", [(0, 0), (1600, 0)]),
    ]
    pattern = next(pattern for pattern in patterns if pattern.name == driven)
    assert match(patterns, pings(pattern.drive())).patterns == [driven]


def test_an_unscheduled_short_turn_makes_two_partial_trajectories():
    result = match([east(), west()], pings(east().drive(to_m=1800), west().drive(EIGHT + 220, from_m=1400)))
    assert result.patterns == ["east", "west"]


def test_jitter_at_a_red_light_neither_reverses_nor_splits_the_trajectory():
    along_m = [0, 200, 400, 600, 790, 805, 780, 810, 795, 1000, 1200, 1400]
    result = match([east(), west()], pings(east().track(EIGHT, along_m)))
    assert result.patterns == ["east"]
    assert result.matched_pings.along_m.tolist()[4:9] == pytest.approx([790, 805, 805, 810, 810], abs=0.1)


@pytest.mark.parametrize("spike", [(1400, 900), (2900, 0)], ids=["off the street", "further down it"])
def test_one_wild_ping_is_dropped_alone(spike):
    track = east().drive()
    track[5, 1:] = spike
    result = match([east(), west()], pings(track))
    assert (result.patterns, result.reasons) == (["east"], {"off_route": 1})


def test_of_two_buses_on_one_trip_id_the_nearer_in_time_has_it_and_both_are_kept():
    first = pings(east().drive(), vehicle="a", trip="east-0800")
    second = pings(east().drive(EIGHT + 90), vehicle="b", trip="east-0800")
    both = match([east()], pa.concat_tables([first, second]))
    assert both.trajectories.trip_id.fillna("none").tolist() == ["east-0800", "none"]
    assert both.trajectories.trajectory_id.is_unique
    assert both.stop_visits.vehicle_id.value_counts().to_dict() == {"a": 7, "b": 7}


def test_a_trip_id_left_on_for_the_way_back_is_overruled():
    patterns = [east(), west(trips={"back": 8 * HOUR + 400})]
    result = match(patterns, pings(east().drive(), west().drive(EIGHT + 400), trip="east-0800"))
    assert result.trajectories.trip_id.tolist() == ["east-0800", "back"]
    assert result.trajectories.trip_is_reported.tolist() == [True, False]


def test_a_trip_id_settles_which_of_two_like_patterns_an_unfinished_trajectory_is_on():
    patterns = [east(), Pattern("branch", [(0, 0), (2000, 0), (2000, 1000)])]
    for pattern in patterns:
        result = match(
            patterns, pings(pattern.drive(from_m=600, to_m=1200), route=None, trip=f"{pattern.name}-0800")
        )
        assert result.patterns == [pattern.name]


def test_a_bus_waiting_to_start_its_reported_trip_is_matched():
    result = match([east(), west()], pings(east().track(EIGHT - 60, [0, 3, 1]), trip="east-0800"))
    assert result.trajectories.trip_id.tolist() == ["east-0800"]
    assert result.matched_pings.is_layover.all()


def test_a_drive_from_the_garage_is_rejected_and_the_service_kept():
    from_garage = Pattern("garage", [(1500, -2000), (1500, 400), (0, 400)]).drive(EIGHT - 420)
    result = match([east(), west()], pings(from_garage, east().drive()))
    assert (result.patterns, result.reasons) == (["east"], {"off_route": len(from_garage)})


def test_a_drive_from_the_garage_along_the_route_is_out_of_service():
    from_garage = west().drive(EIGHT - 200, from_m=1500, to_m=2800)
    result = match([east(), west()], pings(from_garage, east().drive(), trip="east-0800"))
    assert result.patterns == ["east"]
    assert result.stop_visits.actual_departure_time[0] == pytest.approx(0, abs=0.1)
    assert result.reasons["out_of_service"] >= 6


def test_a_drive_round_the_block_before_the_trip_is_a_false_start():
    out = Pattern("block", [(0, 0), (700, 0), (700, 300), (0, 300)]).drive(EIGHT - 200)
    result = match([east()], pings(out, east().drive(), trip="east-0800"))
    assert result.trajectories.start_time.tolist() == [0]
    assert set(result.reasons) == {"false_start", "off_route"}


@pytest.mark.parametrize(("hour", "pattern"), [(8, "east"), (22, "night")])
def test_like_patterns_are_told_apart_by_their_hours(hour, pattern):
    night = Pattern("night", east().points, trips={"late": 22 * HOUR})
    assert match([east(), night], pings(night.drive(EIGHT + (hour - 8) * HOUR))).patterns == [pattern]


def test_a_bus_parked_between_trajectories_is_not_a_long_layover():
    parked = west().track(EIGHT + 400, np.arange(120) % 3, every_s=60)
    result = match([east(), west()], pings(east().drive(), parked, west().drive(EIGHT + 7600)))
    assert result.patterns == ["east", "west"]
    assert result.reasons["parked"] >= 85
    assert (result.trajectories.end_time - result.trajectories.start_time).max() <= 900 + 320


def test_pings_four_minutes_apart_are_enough():
    out = Pattern("out", [(0, 0), (4000, 0), (4000, 3000), (1400, 3000)])
    back = Pattern("back", out.points[::-1])
    result = match([out, back], pings(out.drive(every_s=240), back.drive(EIGHT + 1500, every_s=240)))
    assert (result.patterns, result.reasons) == (["out", "back"], {})


def test_a_ping_every_second_with_noise_is_one_trajectory():
    track = east().drive(every_s=1)
    track[:, 1:] += np.random.default_rng(0).normal(0, 8, (len(track), 2))
    result = match([east(), west()], pings(track))
    assert (result.patterns, result.reasons) == (["east"], {})


@pytest.mark.parametrize(("drawn_from", "matched"), [("stops", 16), ("shape", 0)])
def test_straight_lines_between_stops_allow_for_the_real_road(drawn_from, matched):
    track = east().drive() + np.array([0, 0, 150])
    assert len(match([east(drawn_from=drawn_from)], pings(track)).matched_pings) == matched


def test_later_pings_do_not_move_earlier_ones():
    track = east().drive(every_s=5)
    track[:, 1:] += np.random.default_rng(1).normal(0, 15, (len(track), 2))
    whole, part = (match([east(), west()], pings(rows)).matched_pings for rows in (track, track[:30]))
    assert whole[:30].equals(part)


def test_no_pings_give_empty_tables():
    assert match([east()], pings(east().drive())[:0]).patterns == []


@given(st.lists(st.tuples(st.integers(1, 900), st.integers(-500, 700), st.integers(-90, 90)), min_size=1))
def test_any_wandering_is_accounted_for_row_by_row(moves):
    track = np.array(moves, float)
    track[:, :2] = track[:, :2].cumsum(axis=0) + np.array([EIGHT, 0])
    result = match([east(), west(), LOOP], pings(track))
    assert result.trajectories.reports.sum() == len(result.matched_pings)
    assert (result.traversals.duration_s > 0).all()
    assert not (result.stop_visits.dwell < 0).any()


def test_a_new_trip_after_an_unseen_layover_is_not_the_end_of_the_last_trajectory():
    # Silent from 400 m short of the terminal until, seven minutes later, it is 100 m into the way back.
    out = pings(east().track(EIGHT, np.arange(0, 2601, 200)), trip="east-0800")
    back = pings(west().track(EIGHT + 680, np.arange(100, 3000, 200)), trip="west-0800")
    result = match([east(), west()], pa.concat_tables([out, back]))
    assert result.trajectories.reports.tolist() == [14, 15]


@pytest.mark.parametrize("centre", [(43.7, -79.4), (-16.8, 179.99), (78.2, 15.6)])
def test_pings_get_the_points_of_the_plane_that_the_paths_are_on(centre):
    plane, points = Plane(*centre), np.random.default_rng(0).uniform(-50_000, 50_000, (100, 2))
    records = np.zeros(len(points), PING)
    locate_pings(records, *plane.to_degrees(points), centre, build_grid(PathIndex([network(east())]), 60))
    assert np.column_stack([records["x"], records["y"]]) == pytest.approx(points, abs=1e-3)
