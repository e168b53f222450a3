"""Arrivals and departures at the first and last stop, and holds between them."""

import numpy as np
import pyarrow as pa
import pytest

from bustr_transit.features.positions import TimedPositions
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.shingles import StartOutcome, _cut_shingles
from bustr_transit.holds import find_holds_m
from bustr_transit.matching.matcher import Matcher
from schemas.config.features import ShingleRules
from schemas.config.matching import Matching
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from tests.bustr_transit.matching.situations.timetable import Line, Trip, build_network
from tests.bustr_transit.matching.town import EIGHT, Result, pings

STREET = [(0, 0), (6000, 0)]


def stand(at_m, for_s):
    return list(at_m + np.arange(for_s // 20 + 1) % 2)


def drive(from_m, to_m):
    """The places of the pings after `from_m` and before `to_m`, at 10 m/s."""
    return list(range(from_m + 200, to_m, 200))


def run(line, start_s, along_m, trip="line+0"):
    """The network of a line with one trip at eight o'clock, and the tables of a ping every 20 s."""
    network = build_network([Trip(line, 0)])
    track = np.column_stack([EIGHT + start_s + 20 * np.arange(len(along_m)), line.at(along_m)])
    return network, Matcher([network], Matching()).match_pings(pings(track, route="1", trip=trip))


def match(start_s, along_m, **line):
    return Result(run(Line("line", STREET, **line), start_s, along_m)[1])


def test_a_queue_before_the_last_stop_is_not_the_arrival():
    result = match(0, [0, *drive(0, 5800), *stand(5800, 160), *stand(6000, 60)])
    assert result.stop_visits.actual_arrival_time.iloc[-1] == pytest.approx(580 + 160 + 20, abs=1)


@pytest.mark.parametrize(("leaves_s", "departure_s"), [(0, 0), (-200, -20)], ids=["queue", "layover"])
def test_a_stand_past_the_first_stop_is_a_layover_only_if_the_trip_is_not_yet_due(leaves_s, departure_s):
    result = match(leaves_s - 200, [*stand(0, 200), *stand(200, 160), *drive(200, 6001)])
    assert result.stop_visits.actual_departure_time[0] == pytest.approx(departure_s, abs=1)


def test_a_bus_that_comes_back_from_a_layover_down_the_road_leaves_when_it_leaves_again():
    out = [0, *drive(0, 800), *stand(800, 900), 600, 400, 200]
    result = match(-20 * len(out) - 40, [*out, *stand(0, 40), *drive(0, 6001)])
    assert len(result.trajectories) == 1
    assert result.stop_visits.actual_departure_time[0] == pytest.approx(0, abs=1)
    assert result.reasons["false_start"] == 50


def test_a_bus_that_drives_on_from_a_layover_down_the_road_served_no_stop_before_it():
    result = match(-980, [0, *drive(0, 800), *stand(800, 900), *drive(800, 6001)])
    assert result.stop_visits.along_m.min() == pytest.approx(1000, abs=1)
    assert result.traversals.enter_time.min() >= 0


def test_shunting_in_a_terminal_is_part_of_the_layover():
    shunting = [0, 100, *stand(200, 400), 100]
    result = match(-20 * len(shunting) - 40, [*shunting, *stand(0, 40), *drive(0, 6001)])
    assert not result.reasons
    assert result.stop_visits.actual_departure_time[0] == pytest.approx(0, abs=1)


def test_the_first_row_of_a_stop_on_two_takes_the_whole_stand():
    along_m = [*stand(0, 200), *drive(0, 3000), *stand(3000, 100), *drive(3000, 6000), *stand(6000, 60)]
    visits = match(-200, along_m, stops_m=[0, 0, 3000, 3000, 6000, 6000]).stop_visits
    arrivals_s, departures_s = [np.nan, 0, 300, 400, 700, 700], [0, 0, 400, 400, 700, np.nan]
    assert visits.actual_arrival_time.tolist() == pytest.approx(arrivals_s, abs=1, nan_ok=True)
    assert visits.actual_departure_time.tolist() == pytest.approx(departures_s, abs=1, nan_ok=True)


def test_a_hold_is_a_dwell_but_is_in_no_traversal_or_shingle():
    line = Line("line", STREET, waits_s={6: 600})
    network, rows = run(line, 0, [0, *drive(0, 3000), *stand(3000, 600), *drive(3000, 6001)])
    result = Result(rows)
    assert result.stop_visits.dwell[6] == 600
    assert result.traversals.duration_s.max() == pytest.approx(10, abs=0.2)

    positions = TimedPositions.of(
        QuantumIndex(network), rows[TRAJECTORIES], rows[MATCHED_PINGS], STOP_VISITS.empty()
    )
    cuts = _cut_shingles(positions, ShingleRules(min_length_m=(1000, 1000)))
    starts = np.flatnonzero(cuts.outcome == StartOutcome.KEPT)
    assert {bool(at_m > 3000) for at_m in positions.along_m[starts]} == {False, True}
    assert (positions.time_s[cuts.end[starts]] - positions.time_s[starts]).max() <= 140


@pytest.mark.parametrize(
    ("stops_m", "arrivals_s", "departures_s", "holds_m"),
    [
        ([0, 500, 1000, 1500], [0, 60, 420, 480], [0, 360, 420, 480], [500]),
        ([0, 500, 500, 1000], [0, 60, 360, 420], [0, 60, 360, 420], [500]),
        ([0, 500, 1000, 1500], [0, 60, 180, 240], [0, 120, 180, 240], []),
        ([0, 0, 500, 500], [0, 600, 660, 960], [300, 600, 660, 960], []),
        ([0, 500, 1000, 1500], [0, 180, 360, 540], [120, 300, 480, 660], []),
    ],
    ids=["one row", "two rows", "a minute", "at the terminals", "at every stop"],
)
def test_which_timetabled_waits_are_holds(stops_m, arrivals_s, departures_s, holds_m):
    trips = pa.table({"arrivals_s": [arrivals_s], "departures_s": [departures_s]})
    assert find_holds_m(trips, pa.chunked_array([[stops_m]])).values.tolist() == holds_m
