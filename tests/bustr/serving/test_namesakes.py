"""Three routes are named 1. North and Night share their stops; South has others of the same names."""

import pytest

from bustr.serving.directory import Directory, UnknownNameError
from schemas.errors import ConfigError
from tests.bustr_transit.feeds.gtfs.small import CALLS, feed_of


@pytest.fixture
def directory(tmp_path):
    trips = {"n": "AB", "owl": "AB", "s": "CD"}
    feed = feed_of(
        tmp_path,
        routes="route_id,route_short_name,route_long_name,route_type\nn,1,North,3\nowl,1,Night,3\ns,1,South,3\n",
        stops="stop_id,stop_name,stop_lat,stop_lon\nA,Inn,0,9\nB,Mill,0,9.01\nC,Inn,0.4,9\nD,Mill,0.4,9.01\n",
        trips="route_id,service_id,trip_id\n" + "".join(f"{name},week,{name}\n" for name in trips),
        stop_times=CALLS
        + "".join(f"{t},8:00,8:00,{a},1\n{t},8:05,8:05,{b},2\n" for t, (a, b) in trips.items()),
    )
    return Directory.from_feed(feed)


@pytest.mark.parametrize(("route", "stop_id"), [("n", "A"), ("owl", "A"), ("s", "C"), ("South", "C")])
def test_an_id_or_a_long_name_means_one_route(directory, route, stop_id):
    assert directory.find_ride(route, "Inn", "Mill").from_stop_id == stop_id


def test_a_route_does_not_answer_for_its_namesakes_stops(directory):
    with pytest.raises(UnknownNameError):
        directory.find_ride("n", "C", "D")


def test_a_shared_name_needs_stops_that_tell_the_routes_apart(directory):
    assert directory.find_ride("1", "C", "D").to_stop_id == "D"
    with pytest.raises(ConfigError, match="fits 2 rides"):
        directory.find_ride("1", "Inn", "Mill")
