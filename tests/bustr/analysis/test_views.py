from datetime import timedelta

from bustr.analysis.catalog import list_columns
from bustr.analysis.views import all_views
from schemas.tables.links import HEADWAYS
from schemas.tables.movement import SEGMENT_DAYS, TRAVERSALS
from schemas.tables.observations import WEATHER
from schemas.tables.timetable import FEEDS
from tests.bustr.analysis.one_route import at, drive, on, store, store_streets, store_trajectories


def rows(database, sql):
    return [tuple(row.values()) for row in database.read(sql).to_pylist()]


def test_on_time_forgives_a_bus_that_waits_or_ends_early(database):
    store_trajectories(
        database.lake,
        drive("2024-03-04 08:00", 0, (-90, 0), -120),  # waits at b, ends early: all on time
        drive("2024-03-04 08:20", -61, 300, 301),  # early, on time, late
        drive("2024-03-04 08:40", 400, 500),  # late twice
    )
    columns = "period, visits, early_pct, on_time_pct, late_pct, median_delay_s"
    assert rows(database, f"SELECT {columns} FROM on_time_performance") == [
        ("06:00-09:00", 8, 12.5, 50, 37.5, 150)
    ]


def test_on_time_keeps_apart_what_lateness_is_measured_against(database):
    store_trajectories(
        database.lake,
        drive("2024-03-04 08:00", 1),
        drive("2024-03-04 08:10", 2, reported=False),
        drive("2024-03-04 08:20", 3, trip="often"),
        drive("2024-03-04 08:30", 4, trip=None),
    )
    found = rows(database, "SELECT basis, median_delay_s FROM on_time_performance")
    assert found == [("nearest trip", 2), ("own start", 3), ("reported trip", 1)]


def test_periods_follow_the_clock_change(database):
    # Both are 13:30 UTC.
    store_trajectories(database.lake, drive("2024-03-09 08:30", 0), drive("2024-03-10 09:30", 0))
    found = rows(database, "SELECT day_type, period FROM on_time_performance")
    assert found == [("saturday", "06:00-09:00"), ("sunday", "09:00-15:00")]


def test_each_agency_has_its_own_clock(database):
    zones = {"ttc": "America/Toronto", "kandy": "Asia/Colombo"}
    store(database.lake, FEEDS, [{"agency_id": a, "timezone": z, "precedence": 0} for a, z in zones.items()])
    clock = "local_time(agency_id, TIMESTAMPTZ '2024-01-01 12:00:00Z')::TIME::TEXT"
    assert rows(database, f"SELECT {clock} FROM feeds ORDER BY agency_id") == [("17:30:00",), ("07:00:00",)]


def test_bunching_and_waits(database):
    now = at("2024-03-04 16:00")
    gaps = {"b": [60, 540, 300, 1500, 9000], "c": [10, 5000]}  # a break in service, and too few to judge
    shared = {**on(now), "event_time": now, "stop_index": 1}
    store(
        database.lake,
        HEADWAYS,
        [{**shared, "stop_id": s, "route_headway_s": g} for s in gaps for g in gaps[s]],
    )
    # The mean is 600, so deviations are -0.9, -0.1, -0.5 and 1.5, whose root mean square is 0.91.
    # The squares of the gaps sum to 2,635,200: over twice 2,400 s, a wait of 549 s against 300 s if even.
    # With no timetable there is no excess wait.
    assert rows(database, "SELECT * EXCLUDE (agency_id, week, direction_id) FROM headway_regularity") == [
        ("7", "weekday", "15:00-19:00", 4, 600, 0.91, 25, 25, 549, None, None, 249, 2400, "r7", None)
    ]


def test_slowest_segments_weigh_days_by_distance_and_skip_terminals(database):
    store_streets(database.lake)
    days = [
        ("s3", "2024-03-04", 10, 100),  # with the next: 2,000 m in 400 s
        ("s3", "2024-03-11", 10, 300),
        ("s5", "2024-03-04", 10, 900),
        ("s0", "2024-03-04", 10, 9000),  # a layover
        ("s6", "2024-03-04", 1, 9000),  # a breakdown
    ]
    store(
        database.lake,
        SEGMENT_DAYS,
        [
            {**on(at(d)), "segment_id": s, "traversals": n, "length_m": 100 * n, "duration_s": t}
            for s, d, n, t in days
        ],
    )
    found = rows(
        database, "SELECT segment_id, route_names, after_stop, passes, speed_kmh FROM slowest_segments"
    )
    assert found == [("s5", "7", "B St", 10, 4), ("s3", "7", "A St", 20, 18)]


def test_a_tight_link_is_where_lateness_grows_not_where_buses_are_late(database):
    lost_s = [-10, 20, 30, 40, 900]
    trajectories = [drive(f"2024-03-04 08:{n}0", 600, 600, 600 + lost) for n, lost in enumerate(lost_s)]
    skipping = [drive(f"2024-03-05 08:{n}0", 0, None, 500) for n in range(5)]
    store_trajectories(database.lake, *trajectories, *skipping)
    columns = "from_stop, to_stop, runs, scheduled_s, observed_s, lost_s, over_pct"
    assert rows(database, f"SELECT {columns} FROM tight_timetable") == [("B St", "C St", 5, 120, 150, 30, 80)]


def store_weather(lake, readings):
    store(lake, WEATHER, [{**on(at(when)), "event_time": at(when), **values} for when, values in readings])


def test_weather_cost_compares_the_same_place_hour_and_kind_of_day(database):
    passes = [
        ("2024-03-04 08:30", "dry", "s1", 3000),
        ("2024-03-05 08:30", "dry", "s1", 4200),
        ("2024-03-11 08:30", "rain", "s1", 3960),  # after the clocks change; 10% over the dry mean of 3,600
        ("2024-03-12 08:30", "snow", "s1", 5400),
        ("2024-03-11 08:40", "rain", "s2", 9999),  # never driven in the dry
        ("2024-03-04 14:30", "dry", "s1", 1),  # another hour
        ("2024-03-09 08:30", "dry", "s1", 1),  # a Saturday
        ("2024-03-06 05:30", "snow", "s3", 1),
        ("2024-03-06 08:30", "dry", "s1", 9999),  # that snow is still lying
    ]
    closes = [(str(at(when).replace(minute=0) + timedelta(hours=1)), sky) for when, sky, *_ in passes]
    store_weather(
        database.lake, [(w, {"is_raining": s == "rain", "is_snowing": s == "snow"}) for w, s in closes]
    )
    store(
        database.lake,
        TRAVERSALS,
        [
            {**on(at(w)), "enter_time": at(w), "segment_id": segment, "duration_s": t}
            for w, _, segment, t in passes
        ],
    )
    assert rows(database, "SELECT * EXCLUDE (agency_id, route_name, route_id) FROM weather_cost") == [
        ("rain", 1, 1, 50, 1.1, 1, 10),
        ("snow", 1, 1, 50, 1.5, 1, 50),
    ]


def test_a_gauge_alone_tells_the_weather_and_a_thermometer_alone_does_not(database):
    readings = [
        ("2024-03-04 01:00", {"precipitation_mm": 0}),
        ("2024-03-04 02:00", {"precipitation_mm": 2, "temperature_c": 5}),
        ("2024-03-04 03:00", {"precipitation_mm": 2, "temperature_c": -5}),
        ("2024-03-04 04:00", {"temperature_c": 5}),
        *((f"2024-03-04 04:{minute}", {"is_raining": minute == 10}) for minute in (10, 30, 50)),
    ]
    store_weather(database.lake, readings)
    found = rows(
        database, "SELECT hour(local_time(agency_id, start_time)), condition FROM weather_hours ORDER BY 1"
    )
    assert found == [(0, "dry"), (1, "rain"), (2, "snow"), (4, "mixed")]


def test_every_column_of_every_view_has_a_meaning(database):
    for name in all_views():
        assert all(meaning.endswith(".") for meaning in list_columns(database, name)["meaning"].to_pylist())
