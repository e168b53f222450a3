from datetime import date

import pyarrow as pa
import pytest

from bustr_transit.timetable import find_feed_in_force
from bustr_transit.versions.choice import REASONS, choose_feeds, put_in_force
from tests.bustr_transit.feeds.gtfs.small import CALENDAR, CALLS, read, write

EXCEPTIONS = "service_id,date,exception_type\n"


def version(folder, first, last=20240630, trips=("t",), days="1,1,1,1,1,1,1", early=None, **files):
    """Route r has `trips`. With `early`, route e has three trips of its own from that date."""
    rows = [("r", "all", trip) for trip in trips] + [("e", "early", f"e{n}") for n in range(3) if early]
    write(
        folder,
        routes="route_id,route_type\nr,3\ne,3\n",
        agency=f"agency_name,agency_timezone\n{folder.name},Africa/Libreville\n",
        stops=f"stop_id,stop_name,stop_lat,stop_lon\nA,{folder.name},0,9\nB,,0,9.01\n",
        trips="route_id,service_id,trip_id\n" + "".join(",".join(row) + "\n" for row in rows),
        stop_times=CALLS + "".join(f"{trip},8:00,8:00,A,1\n{trip},8:05,8:05,B,2\n" for *_, trip in rows),
        calendar=CALENDAR + f"all,{days},{first},{last}\nearly,{days},{early or first},{last}\n",
        **files,
    )


def choices(folder, *days, reported=None):
    feeds = [feed for feed, _ in read(folder)]
    names = {feed.feed_id: feed.source.split("/")[-1] for feed in feeds}
    ids = {date.fromisoformat(f"2024-{day}"): pa.array(named) for day, named in (reported or {}).items()}
    rows = {f"{row['service_date']:%m-%d}": row for row in choose_feeds(feeds, ids).to_pylist()}
    for day in days:
        looked_up = find_feed_in_force(put_in_force(feeds, ids), rows[day]["service_date"])
        assert looked_up.feed_id == rows[day]["feed_id"] and rows[day]["reason"] in REASONS
    return [(names[rows[day]["feed_id"]], rows[day]["reason"]) for day in days]


@pytest.mark.parametrize("holidays", [[20231225], [20231225, 20231226, 20240101], [20240219], [20240229]])
def test_stray_holidays_neither_demote_a_version_nor_start_it_early(tmp_path, holidays):
    version(tmp_path / "old", 20240101)
    version(
        tmp_path / "new", 20240304, calendar_dates=EXCEPTIONS + "".join(f"all,{day},1\n" for day in holidays)
    )
    chosen = choices(tmp_path, "01-01", "02-19", "02-29", "03-03", "03-04")
    assert [name for name, _ in chosen] == ["old", "old", "old", "old", "new"]


@pytest.mark.parametrize("early", [20231001, 20240201])
def test_one_route_that_starts_early_does_not_bring_its_version_forward(tmp_path, early):
    version(tmp_path / "old", 20240101)
    version(tmp_path / "new", 20240304, early=early)
    assert choices(tmp_path, "02-20", "03-04") == [("old", "regular_service"), ("new", "latest_start")]


def test_a_day_without_buses_stays_with_the_timetable_that_cancels_them(tmp_path):
    version(tmp_path / "old", 20240101)
    version(tmp_path / "new", 20240304, days="1,1,1,1,1,0,0", calendar_dates=EXCEPTIONS + "all,20240401,2\n")
    assert [name for name, _ in choices(tmp_path, "03-09", "04-01")] == ["new", "new"]


def test_a_calendar_of_listed_dates_has_regular_service_too(tmp_path):
    version(tmp_path / "old", 20240101)
    listed = EXCEPTIONS + "".join(f"all,{day},1\n" for day in [20240101, *range(20240304, 20240331)])
    version(tmp_path / "new", 20240304, days="0,0,0,0,0,0,0", calendar_dates=listed)
    assert [name for name, _ in choices(tmp_path, "01-01", "02-01", "03-05", "04-05")] == [
        "old",
        "old",
        "new",
        "old",
    ]


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("2024-03-06", ""),
        ("gtfs_20240306T0800", ""),
        ("a", "Spring 2024-03-06T20:00"),
        ("2024-03-06", "20240101_revised"),
        ("2024-04-20", "20240306"),
    ],
)
def test_a_revision_with_the_same_start_holds_from_when_it_came_out(tmp_path, name, label):
    version(tmp_path / "original", 20240101)
    version(tmp_path / name, 20240101, feed_info=f"feed_lang,feed_version\nfr,{label}\n")
    assert choices(tmp_path, "03-05", "03-06") == [("original", "published"), (name, "published")]


def test_before_any_came_out_the_first_to_do_so_holds(tmp_path):
    for name in ("2024-03-01", "2024-04-01"):
        version(tmp_path / name, 20240101)
    assert choices(tmp_path, "02-01") == [("2024-03-01", "published")]


def test_a_date_of_expiry_in_a_name_is_not_when_it_came_out(tmp_path):
    version(tmp_path / "old", 20240101)
    version(tmp_path / "until-20240630", 20240304)
    assert choices(tmp_path, "03-05") == [("until-20240630", "latest_start")]


def test_buses_that_are_late_to_change_hold_the_old_version_only_on_those_days(tmp_path):
    version(tmp_path / "old", 20240101, trips=["a"])
    version(tmp_path / "new", 20240304, trips=["b"])
    chosen = choices(tmp_path, "03-04", "03-05", reported={"03-04": ["MTA NYCT_a", "unknown"]})
    assert chosen == [("old", "trip_ids"), ("new", "latest_start")]


def test_where_dates_cannot_tell_the_named_version_lasts_until_another_is_named(tmp_path):
    version(tmp_path / "a", 20240101, trips=["a"])
    version(tmp_path / "b", 20240101, trips=["b"])
    chosen = choices(
        tmp_path, "03-03", "03-04", "03-05", "03-06", "03-07", reported={"03-04": ["a"], "03-06": ["b"]}
    )
    assert chosen == [
        ("b", "name"),
        ("a", "trip_ids"),
        ("a", "earlier_trip_ids"),
        ("b", "trip_ids"),
        ("b", "name"),
    ]


def test_a_few_stale_ids_do_not_bring_back_the_old_version(tmp_path):
    shared = [f"t{number}" for number in range(40)]
    version(tmp_path / "old", 20240101, trips=[*shared, "x", "y"])
    version(tmp_path / "new", 20240304, trips=shared)
    assert choices(tmp_path, "03-05", reported={"03-05": [*shared, "x", "y"]}) == [("new", "latest_start")]


def test_ids_of_another_system_that_hit_a_trip_by_chance_decide_nothing(tmp_path):
    version(tmp_path / "old", 20240101, trips=["7"])
    version(tmp_path / "new", 20240304)
    assert choices(tmp_path, "03-05", reported={"03-05": list("123456789")}) == [("new", "latest_start")]
