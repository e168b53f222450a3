"""Times of day beside a column of dates."""

from datetime import datetime, timedelta

import pytest

from bustr_transit.feeds.times import read_instants
from schemas.errors import InputError
from tests.bustr_transit.feeds.test_tabular import batch_of

DAY = datetime(2024, 3, 5)
SECONDS = [*range(33_800, 36_000, 73), 86_400 + 61]


def read(values, header="t", day="2024-03-05"):
    batch = batch_of(f"day;{header}\n" + "".join(f"{day};{value}\n" for value in values))
    times = read_instants(batch, header, "UTC", "day").to_pylist()
    return [time and (time.replace(tzinfo=None) - DAY).total_seconds() for time in times]


def on(dummy, pattern):
    return lambda s: (dummy + timedelta(seconds=s)).strftime(pattern)


@pytest.mark.parametrize(
    "write",
    [
        str,
        float,
        lambda s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}",
        lambda s: f"{s // 3600}{s // 60 % 60:02}{s % 60:02}",
        lambda s: s / 86_400,
        lambda s: 45_356 + s / 86_400,
        on(datetime(1899, 12, 30), "%F %T"),
        on(datetime(1899, 12, 31), "%FT%TZ"),
        on(datetime(1900, 1, 1), "%m/%d/%Y %I:%M:%S %p"),
        on(datetime(1970, 1, 1), "%F %T.000"),
        on(DAY, "%d%b%Y:%T"),
    ],
)
def test_every_spelling_gives_the_same_time(write):
    assert read([*map(write, SECONDS), "NA"], day="05MAR2024:00:00:00") == [*SECONDS, None]


def test_small_numbers_are_refused_until_the_header_has_their_unit():
    with pytest.raises(InputError, match=r"in t may be seconds, minutes.*_minutes"):
        read([480, 495])
    assert read([480, 495], "t_minutes") == [28_800, 29_700]
    assert read([815], "t_hhmm") == read(["0815"]) == [29_700]


def test_a_clock_that_was_never_set_is_not_given_the_date():
    assert read(["2024-03-05 00:00:10", "2024-03-05 00:00:20", "1970-01-01 00:00:30"]) == [10, 20, None]
