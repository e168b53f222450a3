from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from schemas.errors import ConfigError
from schemas.weeks import WeekRange, service_dates_of, service_day_origin_s, weeks_of


def test_a_range_crosses_a_year_with_fifty_three_weeks():
    assert list(WeekRange.parse("2020-W52..2021-W01")) == ["2020-W52", "2020-W53", "2021-W01"]


@pytest.mark.parametrize("text", ["2021-W53", "2022-5", "last", "2022-W08..2022-W05", "2022-W05' OR 1=1"])
def test_what_is_not_a_range_of_weeks_is_refused(text):
    with pytest.raises(ConfigError, match="W0"):
        WeekRange.parse(text)


def test_mondays_small_hours_belong_to_the_week_before():
    local_0259_and_0300 = pa.array([datetime(2016, 12, 12, *at, tzinfo=UTC) for at in ((7, 59), (8, 0))])
    days = service_dates_of(local_0259_and_0300, "America/Toronto")
    assert weeks_of(days).to_pylist() == ["2016-W49", "2016-W50"]


def test_times_count_from_eleven_the_evening_before_when_clocks_go_forward():
    origin_s = service_day_origin_s(date(2024, 3, 10), "America/New_York")
    assert datetime.fromtimestamp(origin_s, UTC) == datetime(2024, 3, 10, 4, tzinfo=UTC)
