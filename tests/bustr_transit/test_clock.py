from datetime import UTC, date, datetime

import numpy as np

from bustr_transit.clock import HOUR_S, Clock, local_to_epoch_s, to_service_date

ZONE = "America/Toronto"


def test_the_time_of_week_follows_the_clock_when_it_goes_forward():
    # On this Sunday, 01:30 was followed an hour later by 03:30.
    before_s = datetime(2024, 3, 10, 6, 30, tzinfo=UTC).timestamp()
    clock = Clock.at(np.array([before_s, before_s + HOUR_S]), ZONE)
    assert (clock.time_of_week_s / HOUR_S).tolist() == [6 * 24 + 1.5, 6 * 24 + 3.5]


def test_only_a_time_with_no_zone_is_read_as_local():
    noon = datetime(2024, 1, 1, 12)
    assert local_to_epoch_s(noon, ZONE) - local_to_epoch_s(noon.replace(tzinfo=UTC), ZONE) == 5 * HOUR_S


def test_the_small_hours_belong_to_the_service_day_before():
    one, six = (local_to_epoch_s(datetime(2024, 1, 2, hour), ZONE) for hour in (1, 6))
    assert (to_service_date(one, ZONE), to_service_date(six, ZONE)) == (date(2024, 1, 1), date(2024, 1, 2))
