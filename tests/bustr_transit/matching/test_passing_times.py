"""Layovers, traversals and stop visits."""

import numpy as np
import pytest

from tests.bustr_transit.matching.town import EIGHT, Pattern, east, match, pings, west


def durations(result):
    """Seconds on each segment, by where it ends."""
    ends_m = result.traversals.segment_id.str.split(":").str[1].astype(int)
    return dict(zip(ends_m, result.traversals.duration_s.round(1).astype(float), strict=True))


def test_only_whole_segments_are_traversed_and_each_is_known_at_the_next_ping():
    result = match([east()], pings(east().drive(from_m=450, to_m=1300)))
    assert durations(result) == dict.fromkeys(range(600, 1201, 100), 10)
    assert result.traversals.enter_time.tolist() == pytest.approx(range(5, 66, 10), abs=0.01)
    assert result.traversals.known_time.tolist() == [20, 40, 40, 60, 60, 80, 80]


@pytest.mark.parametrize("waits_at_m", [0, 120])
def test_a_layover_at_or_past_the_first_stop_is_flagged_and_in_no_traversal(waits_at_m):
    wait = east().track(EIGHT - 300, waits_at_m + np.arange(16) % 2)
    result = match([east()], pings(wait, east().drive(EIGHT + 20, from_m=waits_at_m + 200, to_m=2000)))
    assert result.matched_pings.is_layover.tolist()[:17] == [True] * 16 + [False]
    assert set(durations(result).values()) == {10}
    assert result.stop_visits.actual_departure_time[0] == pytest.approx(0, abs=1)


def test_a_layover_short_of_the_last_stop_is_flagged():
    result = match([east()], pings(east().track(EIGHT, [*range(50, 2851, 200), *[2850] * 15, 3000])))
    assert result.matched_pings.is_layover.tolist() == [False] * 14 + [True] * 17
    assert result.stop_visits.actual_arrival_time.iloc[-1] == pytest.approx(280, abs=1)


def test_a_red_light_near_the_terminal_is_not_a_layover():
    result = match([east()], pings(east().track(EIGHT, [0, 150, 151, 152, 153, *range(350, 2000, 200)])))
    assert result.matched_pings.is_layover.sum() == 1


def test_the_arrival_ends_one_trajectory_and_the_wait_begins_the_next():
    wait = west().track(EIGHT + 320, np.arange(10) % 3)
    result = match([east(), west()], pings(east().drive(), wait, west().drive(EIGHT + 520)))
    assert result.trajectories.reports.tolist() == [16, 26]


def test_the_last_stop_is_reached_though_the_ping_there_names_the_next_trip():
    out, back = east().drive(to_m=2800), west().drive(EIGHT + 300)
    result = match([east(), west()], pings(out, back, trip=["east-0800"] * 15 + ["west-0800"] * 16))
    arrival = result.stop_visits.query("pattern_id == 'east'").iloc[-1]
    assert (arrival.stop_index, arrival.actual_arrival_time, arrival.known_time) == (6, 300, 300)


def test_a_stale_position_and_its_leap_are_steady_driving():
    result = match([east()], pings(east().track(EIGHT, [250, 450, 650, 650, 650, 1250, 1450])))
    assert result.matched_pings.is_repeat.tolist() == [False] * 3 + [True] * 2 + [False] * 2
    assert durations(result) == dict.fromkeys(range(400, 1401, 100), 10)


def test_a_repeated_position_with_no_leap_is_a_stand():
    result = match([east()], pings(east().track(EIGHT, [250, 450, 650, 650, 650, 750, 950])))
    assert durations(result)[700] == pytest.approx(5 + 40 + 10)


def test_a_detour_stays_in_its_trajectory_but_times_no_segment_or_stop():
    detour = Pattern("detour", [(0, 0), (800, 0), (800, 400), (1600, 400), (1600, 0), (3000, 0)])
    result = match([east(), west()], pings(detour.drive(from_m=50)[:-1]))
    assert (result.patterns, set(result.reasons)) == (["east"], {"off_route"})
    assert not set(durations(result)) & set(range(900, 1701, 100))
    assert {700, 1900} <= set(durations(result))
    assert result.stop_visits.along_m.tolist() == [500, 2000, 2500]


def test_nothing_is_interpolated_across_a_long_silence():
    track = east().drive(from_m=50, to_m=700), east().drive(EIGHT + 600, from_m=2050)
    result = match([east()], pings(*track))
    assert result.patterns == ["east"]
    assert not set(durations(result)) & set(range(700, 2101, 100))


def test_stop_visits_give_dwell_and_delay_against_the_timetable():
    # A minute late away, then 40 s at the stop at 1000 m.
    along_m = [0, 200, 400, 600, 800, 1000, 1000.1, 1000.2, *range(1200, 3001, 200)]
    visits = match([east()], pings(east().track(EIGHT + 60, along_m))).stop_visits
    assert visits.delay_s.tolist() == pytest.approx([60, 60, 60, 100, 100, 100, 100], abs=0.1)
    assert visits.dwell.tolist()[1:6] == [0, 40, 0, 0, 0]
    assert visits.schedule_arrival_time.tolist() == list(range(0, 301, 50))
    assert visits.actual_arrival_time.isna().tolist() == [True] + [False] * 6
    assert visits.actual_departure_time.isna().tolist() == [False] * 6 + [True]
    assert visits.trip_stop_sequence.tolist() == list(range(1, 8))
    assert visits.known_time[2] == 220
