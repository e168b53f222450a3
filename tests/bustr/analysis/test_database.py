import shutil
from pathlib import Path

import pytest

from bustr.analysis.catalog import list_tables
from bustr.analysis.database import Database
from schemas.errors import ConfigError
from schemas.tables.timetable import FEEDS
from schemas.weeks import WeekRange
from tests.bustr.analysis.one_route import drive, store, store_trajectories


def test_the_files_of_other_weeks_are_not_opened(database):
    store_trajectories(
        database.lake,
        drive("2024-03-04 08:00", 0),
        drive("2024-03-11 08:00", 0, 0),
        drive("2024-03-18 08:00", 0),
    )
    for path in Path(database.lake.root).glob("*/week=2024-W1[02]/*.parquet"):
        path.write_bytes(b"opening this would fail")

    def count(database, source):
        return database.read(f"SELECT count(*) AS n FROM {source}")["n"][0].as_py()

    for test in ("= '2024-W11'", "IN ('2024-W11', '2024-W30')", "> '2024-W10' AND week < '2024-W12'"):
        assert count(database, f"stop_visits WHERE week {test}") == 2
    assert count(database, "on_time_performance WHERE week = '2024-W11'") == 1
    assert count(Database(database.lake, WeekRange.parse("2024-W11")), "timed_visits") == 2
    with pytest.raises(ConfigError, match="2024-W1"):
        count(database, "stop_visits")


def test_a_table_that_the_query_does_not_name_is_not_opened(database):
    next(Path(database.lake.root).glob("trips/_delta_log/*0.json")).write_text("broken")
    assert database.read('SELECT route_name FROM "Patterns"').to_pylist() == [{"route_name": "7"}]


def test_rows_come_before_the_query_has_made_them_all(database):
    rows = database.stream(
        "SELECT if(range < 50_000_000, range, error('too far')) AS n FROM range(1e12::BIGINT)"
    )
    assert rows.read_next_batch()["n"][:2].to_pylist() == [0, 1]


@pytest.mark.parametrize(
    ("sql", "advice"),
    [
        ("FROM stop_visit", "Did you mean stop_visits"),
        ("SELECT stopname FROM stops", r"(?s)bustr tables stops.*stop_name"),
        ("SELEC 1", "syntax error"),
        ("-- nothing", "empty"),
        ("SELECT stop_id::INT FROM stops", "Could not convert"),
        ("SELECT st_point(1, 2)", "stays offline"),
        ("SELECT 1; INSTALL './absent.duckdb_extension'", "stays offline"),
        ("SET autoinstall_known_extensions = true", "locked"),
    ],
)
def test_a_bad_query_says_what_to_do(database, sql, advice):
    with pytest.raises(ConfigError, match=advice):
        database.read(sql)


def test_show_tables_lists_tables_and_views(database):
    assert {"pings", "weather_cost"} <= set(database.read("SHOW TABLES")["name"].to_pylist())


def test_an_agency_must_be_named_only_among_several(database):
    assert database.choose_agency(None) == "ttc"
    store(database.lake, FEEDS, [{"agency_id": "go"}, {"agency_id": "ttc"}])
    with pytest.raises(ConfigError, match="go, ttc"):
        Database(database.lake).choose_agency(None)


def test_sizes_leave_out_replaced_rows(database):
    store_trajectories(database.lake, drive("2024-02-05 08:00", 0))
    store_trajectories(database.lake, drive("2024-03-04 08:00", 0, 0, 0), drive("2024-03-18 08:00", 0))
    shutil.rmtree(Path(database.lake.root) / "trips")
    found = {row["name"]: (row["rows"], row["weeks"]) for row in list_tables(database.lake).to_pylist()}
    assert found["stop_visits"] == (4, "2024-W10..2024-W12 (2)")
    assert (found["stops"], found["trips"]) == ((3, None), (0, None))
