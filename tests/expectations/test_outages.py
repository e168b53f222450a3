from datetime import date

import pandas as pd
import pytest

from expectations import outages
from expectations.gate import Publication
from schemas.config.agency import Agency
from schemas.config.quality import Quality
from schemas.errors import BlockedWeekError
from schemas.lake import Lake
from schemas.tables.audit import QUALITY_CHECKS
from schemas.tables.movement import TRAJECTORIES
from schemas.weeks import days_of

BEFORE, WEEK = "2024-W09", "2024-W10"
SUNDAY = date(2024, 3, 10)
AGENCY = Agency(id="a", gtfs="gtfs", weather="weather", traffic="traffic")
COUNTS = pd.DataFrame(
    [(week, day, route, 50) for week in (BEFORE, WEEK) for day in days_of(week) for route in "AB"],
    columns=["week", "service_date", "route_id", "trajectories"],
)


def problems(findings):
    return {found.check: found.problem for found in findings if found.problem}


def count_problems(counts, scheduled=COUNTS, until=date(2024, 3, 11)):
    return problems(
        outages.check_trajectories(WEEK, counts, scheduled, (date(2024, 2, 26), until), Quality())
    )


def test_a_missing_day_is_named_unless_nothing_was_scheduled_or_the_data_ends_before_it():
    without_sunday = COUNTS[COUNTS.service_date != SUNDAY]
    assert count_problems(COUNTS) == {}
    assert count_problems(without_sunday) == {"missing_day": "almost no runs on 2024-03-10"}
    assert count_problems(without_sunday, scheduled=without_sunday) == {}
    assert count_problems(without_sunday, until=date(2024, 3, 9)) == {}


def test_a_route_gone_quiet_is_named_unless_it_left_the_timetable():
    without_b = COUNTS[(COUNTS.week == BEFORE) | (COUNTS.route_id == "A")]
    assert count_problems(without_b) == {"quiet_route": "almost no runs of route B"}
    assert count_problems(without_b, scheduled=without_b) == {}


def test_a_fall_in_the_match_rate_points_at_the_new_timetable():
    def found(kept):
        rows = [
            (BEFORE, "kept", 95),
            (BEFORE, "detour", 5),
            (WEEK, "kept", kept),
            (WEEK, "off_route", 100 - kept),
        ]
        funnel = pd.DataFrame(rows, columns=["week", "outcome", "rows"])
        return problems(outages.check_match_rate(WEEK, funnel, True, Quality()))

    assert found(90) == {}
    assert found(70) == {
        "match_rate": "70% of reports fit the timetable, which changed this week, against 95% before; "
        "the commonest reason is off_route"
    }


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, {}),
        ({"with_weather": 60}, {"stale_weather": "40% of shingles have no fresh weather"}),
        ({"with_supplied_speed": 30}, {"stale_speeds": "only 30% of shingles have a fresh road speed"}),
        ({"car_time_s": 625.0}, {"drift": "traffic speed moved +60%"}),  # km/h taken for mph
    ],
)
def test_shingles_are_held_against_earlier_weeks(change, expected):
    usual = {"shingles": 100, "with_weather": 100, "with_supplied_speed": 80}
    usual |= {"length_m": 1e4, "duration_s": 2e3, "car_time_s": 1e3}
    days = pd.DataFrame([usual | {"week": BEFORE}, usual | {"week": WEEK} | change])
    assert problems(outages.check_shingles(WEEK, days, AGENCY, Quality())) == expected


def test_a_finding_warns_or_blocks_by_its_setting(tmp_path):
    found = [outages.Finding("missing_day", "every day has runs", WEEK, "almost no runs on 2024-03-10")]
    publication = Publication(Lake(str(tmp_path)), "match")
    with pytest.raises(BlockedWeekError, match="2024-W10 of agency a is blocked: almost no runs"):
        outages.apply_findings(found, TRAJECTORIES, AGENCY, Quality(missing_day="block"), publication)
    outages.apply_findings(found, TRAJECTORIES, AGENCY, Quality(), publication)
    publication.commit()
    (check,) = publication.lake.read(QUALITY_CHECKS).to_pylist()
    assert (check["passed"], check["detail"]) == (False, "a: almost no runs on 2024-03-10.")
