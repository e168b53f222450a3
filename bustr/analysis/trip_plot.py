"""One trajectory's pings as they were reported and as they were matched."""

from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bustr.analysis.canvas import BLUE, GREY, INK, ORANGE, RED, label_clock, open_canvas
from bustr.analysis.database import Database
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.weeks import shift_week

_KM_PER_DEGREE = 111.2
# Enough to show where the bus was just before and after the trajectory.
_MARGIN = timedelta(minutes=2)
# A ping further than this from the path is a GPS fault, and would shrink the map to a dot.
_MAP_REACH_KM = 2.0

_TRAJECTORIES = """
    SELECT * FROM trajectories
    WHERE agency_id = $agency AND $trip IN (trajectory_id, trip_id)
        AND service_date = coalesce($day, service_date)
    QUALIFY service_date = max(service_date) OVER ()
    ORDER BY start_time
"""
_PATH = """
    SELECT a.*, route_name FROM paths a JOIN patterns USING (agency_id, pattern_id)
    WHERE agency_id = $agency_id AND feed_id = $feed_id AND pattern_id = $pattern_id
"""
_PINGS = """
    SELECT local_time(agency_id, event_time) AS clock, latitude, longitude, along_m, offset_m
    FROM pings
    LEFT JOIN (FROM matched_pings WHERE week = $week AND trajectory_id = $trajectory_id)
        USING (agency_id, vehicle_id, event_time)
    WHERE agency_id = $agency_id AND vehicle_id = $vehicle_id
        AND pings.week BETWEEN $week_before AND $week_after AND event_time BETWEEN $since AND $until
    ORDER BY event_time
"""

Row = dict[str, Any]


def plot_trip(database: Database, agency: str, trip: str, day: date | None, destination: Path) -> None:
    """Draw one trajectory's pings on a map, beside its progress over time.

    `trip` is a `trajectory_id` or a GTFS `trip_id`. With no day, take the last on which it ran.
    """
    trajectory = _find_trajectory(database, agency, trip, day)
    [path] = database.read(_PATH, **_pick(trajectory, "agency_id", "feed_id", "pattern_id")).to_pylist()
    pings = _read_pings(database, trajectory)
    title = (
        f"Route {path['route_name']}, bus {trajectory['vehicle_id']}, {trajectory['service_date']}: "
        f"{pings['along_m'].count()} of {len(pings)} pings are on run {trajectory['trajectory_id']}"
    )
    with open_canvas(destination, title, (14, 8)) as figure:
        axes = figure.subplot_mosaic("MP;MO", width_ratios=(3, 2), height_ratios=(3, 1))
        _draw_map(axes["M"], path, pings)
        _draw_progress(axes["P"], axes["O"], pings)
        figure.legend(*axes["M"].get_legend_handles_labels(), loc="outside lower left", ncols=6)


def _read_pings(database: Database, trajectory: Row) -> pd.DataFrame:
    """Read the bus's pings during a trajectory. `along_m` is NaN for those that are not part of it."""
    return database.read(
        _PINGS,
        **_pick(trajectory, "agency_id", "vehicle_id", "week", "trajectory_id"),
        week_before=shift_week(trajectory["week"], -1),
        week_after=shift_week(trajectory["week"], 1),
        since=trajectory["start_time"] - _MARGIN,
        until=trajectory["end_time"] + _MARGIN,
    ).to_pandas()


def _pick(row: Row, *names: str) -> Row:
    return {name: row[name] for name in names}


def _find_trajectory(database: Database, agency: str, trip: str, day: date | None) -> Row:
    trajectories = database.read(_TRAJECTORIES, agency=agency, trip=trip, day=day).to_pylist()
    if not trajectories:
        raise ConfigError(
            f"No run{f' on {day}' if day else ''} has the trajectory_id or trip_id {trip!r}",
            '`bustr sql "FROM trajectories"` lists them.',
        )
    if len(trajectories) > 1:
        raise ConfigError(
            f"Trip {trip!r} has {len(trajectories)} runs on {trajectories[0]['service_date']}",
            "Give the trajectory_id of one, such as:",
            [
                {**_pick(trajectory, "trajectory_id", "vehicle_id"), "start": str(trajectory["start_time"])}
                for trajectory in trajectories[:5]
            ],
        )
    if trajectories[0]["observed_by"] != "pings":
        raise NotEnoughDataError(f"Run {trip!r} has stop visits but no pings", "Use `bustr plot route`.")
    return trajectories[0]


def _draw_map(axes: Axes, path: Row, pings: pd.DataFrame) -> None:
    def in_km(latitudes: Any, longitudes: Any) -> np.ndarray:
        east = (np.asarray(longitudes) - path["longitudes"][0] + 180) % 360 - 180
        north = np.asarray(latitudes) - path["latitudes"][0]
        return _KM_PER_DEGREE * np.array([east * np.cos(np.radians(path["latitudes"][0])), north])

    line, raw = in_km(path["latitudes"], path["longitudes"]), in_km(pings["latitude"], pings["longitude"])

    def on_line(along_m: Any) -> np.ndarray:
        return np.array([np.interp(along_m, path["points_along_m"], values) for values in line])

    is_matched = pings["along_m"].notna().to_numpy()
    kept, placed = raw[:, is_matched], on_line(pings["along_m"][is_matched])
    low, high = line.min(axis=1) - _MAP_REACH_KM, line.max(axis=1) + _MAP_REACH_KM
    others = raw[:, ~is_matched & ((low < raw.T) & (high > raw.T)).all(axis=1)]

    axes.plot(*line, color=GREY, linewidth=4, alpha=0.35, label=f"path, drawn from the {path['drawn_from']}")
    axes.plot(*on_line(path["stops_along_m"]), "s", color=GREY, markerfacecolor="white", ms=4, label="stop")
    axes.add_collection(
        LineCollection(list(np.stack([kept.T, placed.T], axis=1)), colors=ORANGE, linewidths=0.7)
    )
    axes.plot(*kept, "o", color=ORANGE, markerfacecolor="none", ms=5.5, label="ping as reported")
    axes.plot(*placed, "o", color=BLUE, ms=2.5, label="ping as matched")
    axes.plot(*others, "x", color=RED, ms=5, label="ping that is not on this run")
    axes.annotate("start", (0, 0), (8, 8), textcoords="offset points", color=INK, fontweight="bold")
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel="km east of the start", ylabel="km north of the start")


def _draw_progress(along: Axes, offset: Axes, pings: pd.DataFrame) -> None:
    along.plot(pings["clock"], pings["along_m"] / 1000, "o-", color=BLUE, ms=2.5, linewidth=0.8)
    along.set_ylabel("km along the path")
    along.tick_params(labelbottom=False)
    offset.sharex(along)
    offset.plot(pings["clock"], pings["offset_m"], "o", color=ORANGE, ms=2.5)
    others = pings["clock"][pings["along_m"].isna()]
    offset.plot(
        others, np.full(len(others), 0.93), "x", color=RED, ms=5, transform=offset.get_xaxis_transform()
    )
    offset.set_ylabel("m from the path")
    label_clock(offset.xaxis)
