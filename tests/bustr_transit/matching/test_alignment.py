"""Stop visits that an agency reports."""

from datetime import date

import numpy as np
import pytest

from bustr_transit.arrow import to_timestamps
from bustr_transit.matching.matcher import Matcher
from schemas.config.matching import Matching
from schemas.tables.observations import REPORTED_VISITS
from tests.bustr_transit.matching.town import EIGHT, Pattern, Result, east, network, west

BRANCH = Pattern("branch", [(0, 0), (2000, 0), (2000, 1000)])
LOOP = Pattern("loop", [(0, 0), (500, 0), (500, 500), (0, 500), (0, 0)], route="r2")


def match_visits(*visits, trip=None, sequences=None, **columns):
    """Visits are a stop, then seconds after eight of the arrival and the departure."""
    stop_ids, arrivals_s, departures_s = zip(*visits, strict=True)
    reported = REPORTED_VISITS.build(
        agency_id="town",
        week="2024-W10",
        service_date=date(2024, 3, 5),
        trip_id_performed="trip 1",
        trip_stop_sequence=sequences or np.arange(len(visits)) + 1,
        stop_id=list(stop_ids),
        trip_id_scheduled=trip,
        actual_arrival_time=to_timestamps(EIGHT + np.array(arrivals_s, float)),
        actual_departure_time=to_timestamps(EIGHT + np.array(departures_s, float)),
        source="visits.csv",
        **columns,
    )
    result = Result(Matcher([network(east(), west(), BRANCH, LOOP)], Matching()).match_visits(reported))
    assert len(result.stop_visits) + len(result.rejected_rows) == len(visits)
    return result


def test_the_pattern_is_found_though_visits_are_missing():
    result = match_visits(("0,0", None, 30), ("1000,0", 140, 150), ("2000,500", 310, 310))
    assert result.patterns == ["branch"]
    assert result.stop_visits.stop_index.tolist() == [0, 2, 5]
    assert result.stop_visits.delay_s.tolist() == [30, 40, 60]
    assert result.stop_visits.actual_departure_time.tolist() == [30, 150, 310]
    assert set(result.stop_visits.trip_id_performed) == {"trip 1"}


@pytest.mark.parametrize("name", ["east", "branch"])
def test_the_scheduled_trip_settles_a_shared_trunk(name):
    assert match_visits(("0,0", None, 0), ("500,0", 50, 50), trip=f"{name}-0800").patterns == [name]


def test_a_loop_visits_its_terminal_twice():
    result = match_visits(("0,0", None, 0), ("500,500", 100, 100), ("0,0", 200, None))
    assert result.stop_visits.stop_index.tolist() == [0, 2, 4]


def test_dwell_goes_to_the_segment_that_holds_the_stop_and_layover_to_none():
    traversals = match_visits(("0,0", -600, 0), ("500,0", 50, 80), ("1000,0", 180, 900)).traversals
    assert traversals.duration_s.tolist() == pytest.approx([10] * 5 + [30 + 20] + [20] * 4)
    assert traversals.known_time.tolist() == [50] * 5 + [180] * 5


@pytest.mark.parametrize("times_s", [(20, 25), (5000, 5010), (110, 100)], ids=["early", "late", "reversed"])
def test_a_visit_out_of_time_order_is_rejected_alone(times_s):
    visits = [("0,0", None, 0), ("500,0", 50, 60), ("1000,0", *times_s), ("1500,0", 150, 160)]
    result = match_visits(*visits, ("2000,0", 200, 210))
    assert result.reasons == {"backwards_in_time": 1}
    assert result.stop_visits.stop_index.tolist() == [0, 1, 3, 4]


def test_visits_that_fit_no_pattern_say_why():
    result = match_visits(("0,0", None, 0), ("depot", 20, 20), ("500,0", None, None), ("1000,0", 100, 100))
    assert result.reasons == {"stop_not_on_pattern": 1, "no_time": 1}
    assert match_visits(("depot", 0, 0), ("wash", 60, 60)).reasons == {"no_pattern": 2}


def test_a_forecast_is_marked_and_stands_for_a_visit_only_if_it_was_made_shortly_before():
    visits = ("0,0", 0, 0), ("500,0", 100, 100), ("1000,0", 200, 200), ("1500,0", 400, 400)
    result = match_visits(*visits, forecast_time=to_timestamps(EIGHT + np.array([np.nan, 90, 150, 150])))
    assert result.stop_visits.is_forecast.tolist() == [False, True, True]
    assert result.reasons == {"forecast_too_early": 1}


def test_the_timetable_completes_an_update_that_has_only_a_sequence_and_a_delay():
    timed = match_visits(("0,0", 0, 0), ("500,0", 50, 50), ("1000,0", 100, 100), trip="east-0800").stop_visits
    assert timed.delay_s.tolist() == [0, 0, 0]
    result = match_visits(
        *[(None, None, None)] * 3,
        trip="east-0800",
        sequences=timed.scheduled_stop_sequence.tolist(),
        arrival_delay_s=[10, 20, 45],
    )
    assert result.stop_visits.stop_id.tolist() == ["0,0", "500,0", "1000,0"]
    assert result.stop_visits.actual_arrival_time.tolist() == [10, 70, 145]


@pytest.mark.parametrize(("first_s", "reasons"), [(-30, {}), (-600, {"hides_layover": 1})])
def test_a_lone_arrival_at_the_first_stop_is_set_aside_if_a_layover_followed_it(first_s, reasons):
    later = ("500,0", 50, None), ("1000,0", 100, None), ("1500,0", 150, None)
    assert match_visits(("0,0", first_s, None), *later).reasons == reasons
