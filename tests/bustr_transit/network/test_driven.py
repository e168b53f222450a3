"""Patterns and versions for an agency that has no GTFS."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pytest

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.stops import read_stop_list
from bustr_transit.network.driven_feeds import build_driven_feeds
from bustr_transit.network.driven_patterns import find_driven_patterns
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.tables.driven import LISTED_STOPS
from schemas.tables.observations import REPORTED_VISITS
from schemas.weeks import week_of

# A street with a stop every 300 m, a branch that turns north at F, and a hospital off the street after C.
STREET = "ABCDEFGHIJKL"
PLACES = {stop: (300.0 * n, 0.0) for n, stop in enumerate(STREET)}
PLACES |= {stop: (1500.0, 300.0 * n) for n, stop in enumerate("xyz", 1)} | {"+": (750.0, 600.0)}
AGENCY = Agency(id="town", timezone="UTC")
MONDAY = date(2024, 3, 4)


def find(trips):
    return {"".join(stops) for stops in find_driven_patterns({tuple(s): n for s, n in trips.items()}, PLACES)}


@pytest.mark.parametrize("missed_share", [0, 0.1, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_directions_branches_and_short_turns_are_found_though_trips_miss_stops(missed_share, seed):
    service, random = (
        {STREET: 300, STREET[::-1]: 300, "ABCDEFxyz": 100, "ABCDE": 80},
        np.random.default_rng(seed),
    )
    reports = (
        "".join(stop for stop in stops if random.random() >= missed_share)
        for stops, trips in service.items()
        for _ in range(trips)
    )
    assert find(Counter(stops for stops in reports if len(stops) > 1)) == set(service)


def test_a_pattern_is_whole_though_no_trip_reported_all_of_it():
    assert find({"ACDEF": 1, "ABDEF": 1, "ABCEF": 1, "ABCDF": 1}) == {"ABCDEF"}


def test_a_deviation_that_only_some_trips_make_is_a_pattern_and_one_wrong_id_is_not():
    assert find({"ABCDE": 40, "ABC+DE": 10, "ABzCDE": 1}) == {"ABCDE", "ABC+DE"}


@pytest.mark.parametrize("express", ["ACEGIKL", "ABCHIJKL"])
def test_an_express_is_a_pattern_and_a_request_stop_makes_none(express):
    assert find({STREET: 30, STREET.replace("J", ""): 30, express: 20}) == {STREET, express}


def test_a_loop_and_a_route_that_ran_once_have_patterns_and_a_trip_that_was_cut_off_has_none():
    assert find({"ABC+A": 30, "ABC": 1, "GHIJ": 1}) == {"ABC+A", "GHIJ"}


def build_feeds(*weeks):
    """Each week has the stops of its trips, all on its Monday."""
    east_m, north_m = np.array(list(PLACES.values())).T
    stops = LISTED_STOPS.build(
        agency_id="town", stop_id=list(PLACES), latitude=1 + north_m / 111_200, longitude=east_m / 111_200
    )
    visits = [
        REPORTED_VISITS.build(
            agency_id="town",
            week=week_of(MONDAY + timedelta(weeks=week)),
            service_date=MONDAY + timedelta(weeks=week),
            trip_id_performed=str(trip),
            trip_stop_sequence=np.arange(len(called)),
            stop_id=list(called),
            route_id="7",
            source="visits.csv",
        )
        for week, trips in enumerate(weeks)
        for trip, called in enumerate(trips)
    ]
    return build_driven_feeds(pa.concat_tables(visits), stops, AGENCY)


def test_later_weeks_change_no_earlier_id_and_a_week_that_missed_a_stop_starts_no_version():
    (first,) = build_feeds([STREET] * 2)
    same, wider = build_feeds([STREET] * 2, [STREET.replace("D", "")] * 2, ["ABCDEFxyz"] * 2)
    assert (same.feed_id, same.pattern_ids) == (first.feed_id, first.pattern_ids)
    assert (same.end_date, wider.start_date) == (date(2024, 3, 17), date(2024, 3, 18))
    assert len(wider.pattern_ids) == 2 and set(first.pattern_ids) < set(wider.pattern_ids)


def test_a_pattern_is_dropped_four_weeks_after_it_was_last_driven():
    feeds = build_feeds(["LKJ"], *[["ABC"]] * 4)
    assert [sorted(map("".join, feed.patterns["stop_ids"].to_pylist())) for feed in feeds] == [
        *(["LKJ"], ["ABC", "LKJ"], ["ABC"])
    ]


def read_stops(folder, text):
    (folder / "stops.csv").write_text(text)
    return read_stop_list(list_files(str(folder), Storage()), AGENCY).drop_columns("agency_id").to_pylist()


def test_stops_are_read_under_other_names_and_those_with_no_place_are_left_out(tmp_path):
    stops = read_stops(tmp_path, "Code;Name;Lat;Lng\n007;Mill;42,5;-93,1\n008;Depot;0;0\n")
    assert stops == [{"stop_id": "007", "stop_name": "Mill", "latitude": 42.5, "longitude": -93.1}]


def test_stops_that_are_not_in_degrees_are_refused(tmp_path):
    with pytest.raises(InputError, match="no stop has an id and a position"):
        read_stops(tmp_path, "stop_id,x,y\nA,512000,4650000\n")
