from datetime import date, timedelta

import pyarrow as pa
import pytest

from bustr_transit.day_types import find_unusual_days
from schemas.tables.timetable import TRIPS

DAYS = [date(2024, 5, 6) + timedelta(days=offset) for offset in range(56)]
MEMORIAL_DAY = date(2024, 5, 27)
WORKING = [day for day in DAYS if day.weekday() < 5 and day != MEMORIAL_DAY]
SATURDAYS, SUNDAYS = ([day for day in DAYS if day.weekday() == number] for number in (5, 6))


def find(services):
    """Each service is its number of trips and its dates."""
    plain = {"window_starts_s": [], "window_ends_s": [], "window_headways_s": []}
    trips = [plain | {"service_id": str(at)} for at, (count, _) in enumerate(services) for _ in range(count)]
    dates = [
        {"service_id": str(at), "service_date": day} for at, (_, days) in enumerate(services) for day in days
    ]
    return find_unusual_days(TRIPS.from_records(trips), pa.Table.from_pylist(dates))


@pytest.mark.parametrize(
    ("services", "expected"),
    [
        ([(100, WORKING), (70, SATURDAYS), (50, [*SUNDAYS, MEMORIAL_DAY])], "sunday"),
        ([(100, WORKING), (70, [*SATURDAYS, MEMORIAL_DAY]), (50, SUNDAYS)], "saturday"),
        ([(100, WORKING), (60, [*SATURDAYS, *SUNDAYS, MEMORIAL_DAY])], "sunday"),
        ([(100, WORKING), (70, SATURDAYS), (50, SUNDAYS), (55, [MEMORIAL_DAY])], "holiday"),
        ([(100, WORKING), (82, SATURDAYS), (80, SUNDAYS), (82, [MEMORIAL_DAY])], "holiday"),
        ([(50, DAYS), (50, WORKING)], "holiday"),
        ([(100 if day in WORKING else 50, [day]) for day in DAYS], "holiday"),
    ],
    ids=[
        "sunday's",
        "saturday's",
        "weekend's",
        "its own",
        "its own, nearly full",
        "extras removed",
        "a service for each date",
    ],
)
def test_a_holiday_is_told_from_its_services(services, expected):
    assert find(services) == {MEMORIAL_DAY: expected}


def test_school_holidays_and_friday_extras_are_working_days():
    weekdays = [day for day in DAYS if day.weekday() < 5]
    fridays = [day for day in DAYS if day.weekday() == 4]
    assert find([(85, weekdays), (15, weekdays[:30]), (40, fridays), (50, SATURDAYS + SUNDAYS)]) == {}


def test_a_saturday_that_is_worked_is_a_weekday():
    services = [(100, [*WORKING, SATURDAYS[1]]), (50, [SATURDAYS[0], *SATURDAYS[2:], *SUNDAYS])]
    assert find(services) == {SATURDAYS[1]: "weekday"}
