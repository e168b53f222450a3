"""A lake of two routes that cross, whose traffic drifts slowly, so that recent buses tell about the next."""

from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import numpy as np

from schemas.config import Config
from schemas.run import Home, Run
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from schemas.tables.network import PATHS, SEGMENTS
from schemas.tables.observations import WEATHER
from schemas.tables.timetable import FEEDS, PATTERNS, STOPS, TRIPS
from schemas.weeks import week_of

DAYS = [date(2024, 1, 1) + timedelta(days=n) for n in range(5)]  # Monday to Friday
STOPS_M = [500.0 * stop for stop in range(9)]
LINK_S, DWELL_S, HEADWAY_S = 100, 10, 900
# `east` has pings, `north` only stop visits, and `rare` runs once a day. Stop 4 of each is the crossing.
HEADINGS = {"east": (0, 1), "north": (1, 0), "rare": (0, -1)}
FEED = {"agency_id": "town", "feed_id": "feed"}
TINY = {"max_steps": 60, "learning_rate": 0.01, "patience": 0}
TASKS = {
    "convlstm": TINY | {"filters": 4, "kernels": (3, 2), "steps_in": 4, "steps_out": 2},
    "pcf": TINY
    | {"hidden_sizes": (8, 4), "dropout": 0.1, "steps_in": 2, "journeys": 2, "riders_per_day": 100},
    "delay_lstm": TINY | {"cells": 8, "stops_ahead": 2, "ablations": ("weather",)},
    "helix": {"widths": (0.1, 0.5), "pitches": (0.1, 10), "segment_length_m": 800},
}


def run_in(folder, models=("convlstm", "pcf", "delay_lstm", "helix"), **tasks):
    split = {"train": f"{DAYS[0]}..{DAYS[2]}", "validation": str(DAYS[3]), "test": str(DAYS[4])}
    config = {
        "agency": [{"id": "town", "gtfs": "gtfs"}],
        "models": models,
        "split": split,
        "tasks": TASKS | tasks,
    }
    return Run(Config.model_validate(config), Home(folder))


def fill(run, known_by=None):
    """With `known_by`, the lake as it would have been at that instant."""
    rows = defaultdict(list)
    _add_network(rows)
    random = np.random.default_rng(0)
    for number, day in enumerate(DAYS):
        midnight = datetime(day.year, day.month, day.day, tzinfo=UTC)
        for hour in range(24):
            known = midnight + timedelta(hours=hour)
            reading = {
                "station_id": "s",
                "event_time": known,
                "temperature_c": random.normal(),
                "source": "w",
            }
            rows[WEATHER].append(FEED | reading | {"week": week_of(day), "known_time": known})
        for route in HEADINGS:
            previous = {}
            for trip in range(1 if route == "rare" else 68):
                start = midnight + timedelta(seconds=6 * 3600 + trip * HEADWAY_S + random.uniform(0, 60))
                slowdown = 1.3 + 0.4 * np.sin(trip / 7 + 2.4 * number)
                _add_run(rows, day, route, trip, start, slowdown * random.normal(LINK_S, 3, 8), previous)
    for table, records in rows.items():
        known = [r for r in records if known_by is None or r.get("known_time", known_by) <= known_by]
        run.lake.replace(table, table.from_records(known), {})


def _add_network(rows):
    dates = {"start_date": DAYS[0], "end_date": DAYS[-1]}
    rows[FEEDS].append(FEED | dates | {"source": "gtfs", "timezone": "UTC", "precedence": 0})
    for route, (north, east) in HEADINGS.items():
        stop_ids = [f"{route}{stop}" for stop in range(len(STOPS_M))]
        line = FEED | {"pattern_id": route, "route_id": route, "route_name": route, "stop_ids": stop_ids}
        for stop_id, along_m in zip(stop_ids, STOPS_M, strict=True):
            degrees = (along_m - STOPS_M[4]) / 111_195
            rows[STOPS].append(
                FEED | {"stop_id": stop_id, "latitude": north * degrees, "longitude": east * degrees}
            )
        rows[PATTERNS].append(line)
        rows[TRIPS].append(
            line | {"trip_id": route, "arrivals_s": [(LINK_S + DWELL_S) * n for n in range(9)]}
        )
        rows[SEGMENTS].append(FEED | {"segment_id": route, "signals": 1})
        rows[PATHS].append(
            line | {"stops_along_m": STOPS_M, "segment_ids": [route], "segment_ends_m": [1200.0]}
        )


def _add_run(rows, day, route, trip, start, links_s, previous):
    ids = {"pattern_id": route, "trajectory_id": f"{day}-{route}-{trip:02d}", "vehicle_id": f"bus{trip}"}
    common = FEED | ids | {"week": week_of(day), "service_date": day}
    rows[TRAJECTORIES].append(common | {"trip_id": route, "schedule_origin_time": start, "known_time": start})
    left = [start + timedelta(seconds=s) for s in np.r_[0, np.cumsum(links_s + DWELL_S)]]
    for stop, (along_m, time) in enumerate(zip(STOPS_M, left, strict=True)):
        due, at = (
            start + timedelta(seconds=(LINK_S + DWELL_S) * stop),
            common | {"stop_index": stop, "known_time": time},
        )
        times = {
            "actual_arrival_time": time - timedelta(seconds=DWELL_S) if stop else None,
            "actual_departure_time": time,
        }
        rows[STOP_VISITS].append(at | times | {"schedule_arrival_time": due, "schedule_departure_time": due})
        if route == "east":
            ping = {"event_time": time, "along_m": along_m, "is_layover": False, "is_repeat": False}
            rows[MATCHED_PINGS].append(at | ping)
        if stop in previous:
            rows[HEADWAYS].append(
                at | {"event_time": time, "headway_s": (time - previous[stop]).total_seconds()}
            )
        previous[stop] = time
    for link, (_, known) in enumerate(pairwise(left)):
        times = {"length_m": 500.0, "running_s": links_s[link], "dwell_s": DWELL_S, "known_time": known}
        rows[LINK_TIMES].append(common | times | {"link_index": link})
