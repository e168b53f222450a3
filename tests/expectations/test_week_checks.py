"""The outage checks, on homes whose trajectories are written by hand."""

from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pytest

from expectations.gate import Publication
from expectations.week_checks import MatchedWeeks, check_matched_weeks
from schemas.config import Config
from schemas.config.quality import Quality
from schemas.errors import BlockedWeekError
from schemas.run import Home, Run
from schemas.tables.audit import FUNNEL, QUALITY_CHECKS
from schemas.tables.movement import STOP_VISITS, TRAJECTORIES
from schemas.tables.timetable import FEEDS, SERVICE_DATES, TRIPS
from schemas.weeks import WeekRange, days_of, week_of

W10, W11, W12 = "2024-W10", "2024-W11", "2024-W12"
MONDAY, WEDNESDAY, SUNDAY = date(2024, 3, 4), date(2024, 3, 6), date(2024, 3, 10)
HOURLY = np.arange(6.0, 21.0)
# Buses every 12 minutes, and more of them in the peaks.
PEAKED = np.r_[np.arange(6, 22, 0.2), np.arange(7, 9, 0.05), np.arange(16, 18, 0.05)]


def new_run(folder, starts_h=None):
    """A home whose timetable has daily trips at these hours, or else one template trip for the whole day."""
    run = Run(Config(agency=[{"id": "a", "gtfs": "gtfs"}]), Home(folder))
    feed = {"agency_id": "a", "feed_id": "f"}
    days = [day for week in (W10, W11, W12) for day in days_of(week)]
    described = {
        "source": "gtfs",
        "timezone": "UTC",
        "start_date": days[0],
        "end_date": days[-1],
        "precedence": 0,
    }
    window = {
        "window_starts_s": [0],
        "window_ends_s": [86_400],
        "window_headways_s": [600],
        "window_is_exact": [False],
    }
    trip = feed | {"route_id": "r", "pattern_id": "p", "service_id": "s"}
    timed = trip | {name: [] for name in window}
    trips = [trip | window | {"departures_s": [0]}]
    if starts_h is not None:
        trips = [timed | {"trip_id": str(hour), "departures_s": [int(hour * 3600)]} for hour in starts_h]
    run.lake.replace(FEEDS, FEEDS.from_records([feed | described]), {})
    run.lake.replace(TRIPS, TRIPS.from_records(trips), {})
    run.lake.replace(SERVICE_DATES, SERVICE_DATES.build(**feed, service_id="s", service_date=days), {})
    return run


def every_day(starts_h, *weeks):
    return {day: starts_h for week in weeks or [W10] for day in days_of(week)}


def match(run, starts_h_by_day, delay_s=None):
    """Check and store these days' buses, and return the warnings. With `delay_s`, they name their trips."""
    rows = [
        {"agency_id": "a", "week": week_of(day), "service_date": day, "route_id": "r", "pattern_id": "p"}
        | {"trajectory_id": f"{day} {hour}", "stop_index": 0, "trip_is_reported": delay_s is not None}
        | {"delay_s": (delay_s or {}).get(day, 0)}
        | dict.fromkeys(
            ["start_time", "actual_departure_time"],
            datetime.combine(day, time(), UTC) + timedelta(hours=hour),
        )
        for day, starts_h in starts_h_by_day.items()
        for hour in starts_h
    ]
    weeks = sorted({row["week"] for row in rows})
    trajectories, visits = TRAJECTORIES.from_records(rows), STOP_VISITS.from_records(rows)
    funnel = FUNNEL.build(agency_id="a", week=weeks, stage="match", input="pings", outcome="kept", rows=9)
    publication = Publication(run.lake, "match", agency_id="a")
    new = MatchedWeeks(weeks, ds.dataset(trajectories), ds.dataset(visits), funnel)
    check_matched_weeks(run, run.config.agency[0], publication, new)
    for table, part in ((TRAJECTORIES, trajectories), (STOP_VISITS, visits), (FUNNEL, funnel)):
        run.lake.replace(table, part, {"week": weeks})
    publication.commit()
    return sorted(run.lake.read(QUALITY_CHECKS, where=~pc.field("passed"))["detail"].to_pylist())


def blocking(run, weeks=None):
    config = run.config.model_copy(update={"quality": Quality(missing_day="block")})
    return replace(run, config=config, weeks=weeks and WeekRange.parse(weeks))


def test_a_wholly_missing_week_blocks_until_it_is_let_through_and_clears_when_it_comes(tmp_path):
    run = new_run(tmp_path, HOURLY)
    with pytest.raises(
        BlockedWeekError, match=r"2024-W11 of agency a is blocked: .* 2024-03-11, .* 2024-03-17"
    ):
        match(blocking(run), every_day(HOURLY, W10, W12))
    assert len(match(run, every_day(HOURLY, W10, W12))) == 1
    assert len(match(blocking(run), {})) == 1
    assert match(run, every_day(HOURLY, W11)) == []


def test_a_week_after_the_data_is_missing_only_if_it_was_asked_for(tmp_path):
    run = new_run(tmp_path, HOURLY)
    assert match(blocking(run, "2024-W01..2024-W10"), every_day(HOURLY)) == []
    assert match(blocking(run), {}) == []
    with pytest.raises(BlockedWeekError, match="2024-W11"):
        match(blocking(run, W11), {})


@pytest.mark.parametrize("timetable", [PEAKED, None], ids=["timed", "template"])
def test_an_archives_partial_ends_are_no_outage_until_more_data_follows(tmp_path, timetable):
    run = new_run(tmp_path, timetable)
    days = every_day(PEAKED) | {
        MONDAY: PEAKED[PEAKED > 20],
        date(2024, 3, 9): PEAKED[PEAKED < 11],
        SUNDAY: [],
    }
    assert match(run, days) == []
    missing, partial = match(run, every_day(PEAKED, W11))
    assert missing == "a: almost no runs on 2024-03-10."
    assert partial.startswith("a: on 2024-03-09 none of the ")


def test_a_feed_that_dies_is_named_but_a_cancelled_trip_is_not(tmp_path):
    days = every_day(HOURLY) | {WEDNESDAY: HOURLY[:5], date(2024, 3, 7): HOURLY[HOURLY != 12]}
    assert match(new_run(tmp_path, HOURLY), days) == [
        "a: on 2024-03-06 none of the 10 scheduled trips from 11:00 to 20:00 were seen."
    ]


def test_a_holidays_thin_service_passes_against_a_template(tmp_path):
    assert match(new_run(tmp_path), every_day(PEAKED) | {WEDNESDAY: np.arange(7.5, 21.5, 0.4)}) == []


@pytest.mark.parametrize(("hours", "word"), [(1, "late"), (-1, "early")])
@pytest.mark.parametrize(
    ("timetable", "usual", "names_trips"),
    [(HOURLY, HOURLY, True), (HOURLY, HOURLY, False), (PEAKED, PEAKED, False), (None, PEAKED, False)],
    ids=["named", "hourly", "frequent", "template"],
)
def test_a_day_whose_clock_is_an_hour_off_is_named(tmp_path, timetable, usual, names_trips, hours, word):
    lateness_h = np.random.default_rng(0).uniform(0, 0.1, len(usual))
    days = every_day(usual + lateness_h) | {WEDNESDAY: usual + lateness_h[::-1] + hours}
    assert match(new_run(tmp_path, timetable), days, {WEDNESDAY: hours * 3600} if names_trips else None) == [
        f"a: on 2024-03-06 the buses are an hour {word} by the clock."
    ]


def test_an_extra_trip_or_a_late_day_is_no_wrong_clock(tmp_path):
    days = every_day(HOURLY) | {WEDNESDAY: np.r_[HOURLY, 21], date(2024, 3, 7): HOURLY + 0.4}
    assert match(new_run(tmp_path, HOURLY), days) == []
