"""Whole cities, against labels that the matcher never reads."""

from dataclasses import replace

import pyarrow.compute as pc
import pytest

from benchmarks.matching_accuracy import (
    score_austin,
    score_kandy,
    score_simulated,
    score_toronto,
    score_wmata,
)
from benchmarks.matching_city import City
from bustr_transit.simulator.city import simulate
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES, TRAVERSALS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    simulate(folder, weeks=2)
    return City.load(folder)


def test_matching_recovers_the_simulators_truth(simulated):
    metrics = score_simulated(simulated)
    assert metrics["pings on a trip matched %"] > 99.5
    assert metrics["on the true trip %"] > 99
    assert metrics["on the true service date %"] == 100
    assert metrics["within 25 m %"] > 98
    assert metrics["layover pings flagged %"] > 99
    assert metrics["stop visits found %"] > 98
    assert metrics["mean arrival error s"] < 12


def test_a_day_is_matched_alike_without_the_days_far_from_it(simulated):
    whole = simulated.match()
    day = sorted(set(whole[TRAJECTORIES]["service_date"].to_pylist()))[3]
    apart = pc.days_between(simulated.observations["event_time"].cast("date32"), day)
    near = replace(
        simulated, observations=simulated.observations.filter(pc.less_equal(pc.abs(apart), 1))
    ).match()
    for table in (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS):
        of_day = pc.field("service_date") == day
        assert whole[table].filter(of_day).equals(near[table].filter(of_day))


def test_toronto_drives_the_way_that_its_tags_say(real_data):
    metrics = score_toronto(City.load(real_data / "toronto"))
    assert metrics["scored pings matched %"] >= 90
    assert metrics["in the tag's direction %"] >= 97


def test_wmata_is_at_the_stops_that_it_says(real_data):
    metrics = score_wmata(City.load(real_data / "wmata"))
    assert metrics["matched %"] >= 90
    assert metrics["within one stop %"] >= 97
    assert metrics["trips in pieces by one bus"] == 0


def test_every_trajectory_in_kandy_is_found(real_data):
    assert score_kandy(City.load(real_data / "kandy"))["trajectories"] == 4936


def test_austin_drives_no_trip_twice_and_its_hidden_trips_are_found(real_data):
    metrics = score_austin(City.load(real_data / "austin"))
    assert metrics["trips driven twice by any buses"] == 0
    assert metrics["same trip from the route alone %"] >= 92
    assert metrics["  sure: same trip %"] >= 98
