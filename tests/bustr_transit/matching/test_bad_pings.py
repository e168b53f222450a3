"""Wild and old pings, among those of a bus that drives at 10 m/s and reports every 20 s."""

import numpy as np
import pytest

from bustr_transit.matching.links import compute_link_times
from bustr_transit.matching.matcher import Matcher
from schemas.config.matching import Matching
from schemas.tables.movement import STOP_VISITS
from tests.bustr_transit.matching.town import EIGHT, east, match, network, pings, west

TRIPS = pytest.mark.parametrize("trip", [None, "east-0800"])
STEADY_M = np.arange(0, 3001, 200.0)


def drive(along_m, trip=None):
    return match([east(), west()], pings(east().track(EIGHT, along_m), trip=trip))


@TRIPS
@pytest.mark.parametrize(
    "spoiled", [{9: 0}, {9: 600}, {5: 3000}, {9: 600, 10: 800}, {5: 200, 9: 1000, 13: 1800}], ids=str
)
def test_bad_pings_alone_are_rejected_and_change_no_time(spoiled, trip):
    along_m = STEADY_M.copy()
    along_m[list(spoiled)] = list(spoiled.values())
    result = drive(along_m, trip)
    assert (result.patterns, result.reasons) == (["east"], {"off_route": len(spoiled)})
    assert result.stop_visits.delay_s.tolist() == pytest.approx([0] * 7, abs=0.1)


@TRIPS
@pytest.mark.parametrize("ahead_m", [50, 150, 600])
def test_a_ping_ahead_of_a_standing_bus_does_not_end_its_dwell(ahead_m, trip):
    stand_m = 1000.0 + np.arange(13) % 2
    stand_m[2] += ahead_m
    result = drive([*STEADY_M[:5], *stand_m, *STEADY_M[6:]], trip)
    assert result.stop_visits.dwell[2] == 240
    assert result.stop_visits.delay_s[3] == pytest.approx(240, abs=1)


def test_a_lone_wild_ping_is_bridged_though_pings_are_a_minute_apart():
    track = east().drive(every_s=60)
    track[2, 2] += 900
    assert len(match([east()], pings(track)).stop_visits) == 7


def test_no_stop_is_timed_across_a_leap():
    result = drive([0, 200, 400, 600, 2100, 2300, 2500, 2700, 2900, 3000])
    assert result.patterns == ["east"]
    assert not {1000, 1500, 2000} & set(result.stop_visits.along_m)


@pytest.mark.parametrize(("max_speed_mps", "count"), [(11, 6), (9, 0)])
def test_a_link_faster_than_the_limit_is_left_out(max_speed_mps, count):
    visits = Matcher([network(east())], Matching()).match_pings(pings(east().drive()))[STOP_VISITS]
    assert len(compute_link_times(visits, max_speed_mps)) == count
