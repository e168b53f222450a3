"""A seeded city: the files that an agency would bring, and the truth behind them."""

import logging
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.simulator import output
from bustr_transit.simulator.conditions import Climate, draw_conditions, report_speeds
from bustr_transit.simulator.driving import drive
from bustr_transit.simulator.gtfs import gtfs_versions
from bustr_transit.simulator.itinerary import Itinerary, plan_day
from bustr_transit.simulator.service import Calendar, has_roadworks
from bustr_transit.simulator.streets import Borough
from bustr_transit.simulator.tracking import Tracker
from schemas.errors import ConfigError
from schemas.weeks import week_of

log = logging.getLogger(__name__)

PingFormat = Literal["csv", "pb"]


class _Day(NamedTuple):
    pings: pa.Table
    stop_visits: pa.Table
    road_speeds: pa.Table


def simulate(
    folder: Path, *, seed: int = 0, weeks: int = 12, scale: int = 1, ping_format: PingFormat = "csv"
) -> int:
    """Write a city of `scale` boroughs, a day at a time, with its `bustr.toml`. Returns its ping count."""
    if seed < 0 or weeks < 1 or scale < 1:
        raise ConfigError(
            f"There is no city with seed {seed}, {weeks} weeks and scale {scale}",
            "Give a seed from 0, and weeks and a scale from 1.",
        )
    city = output.CityFolder(folder)
    calendar = Calendar(weeks)
    boroughs = [Borough(seed, number) for number in range(scale)]
    climate = Climate(np.random.default_rng(seed).spawn(1)[0], len(calendar.days))
    city.write({f"gtfs/{first_day}.zip": feed for first_day, feed in gtfs_versions(calendar, boroughs)})
    city.write({"weather/hourly.csv": output.as_csv(climate.readings())})

    pings = 0
    for day in calendar.days:
        plan = plan_day(calendar.duties_on(day), has_roadworks(day))
        happened = _merge([_run_borough(seed, borough, day, plan, climate) for borough in boroughs])
        city.write(_files_of(day, happened, ping_format))
        pings += happened.pings.num_rows
        if day.weekday() == 6:
            log.info("Simulated %s: %s pings so far", week_of(day), f"{pings:,}")
    return pings


def _run_borough(seed: int, borough: Borough, day: date, plan: Itinerary, climate: Climate) -> _Day:
    random = np.random.default_rng([seed, borough.number, day.toordinal()])
    conditions = draw_conditions(random, borough, day, climate)
    tracker = Tracker(borough, day, conditions.origin_s, plan, drive(random, borough, plan, conditions))
    return _Day(tracker.pings(random), tracker.stop_visits(), report_speeds(random, borough, conditions))


def _merge(boroughs: Sequence[_Day]) -> _Day:
    whole = _Day(*map(pa.concat_tables, zip(*boroughs, strict=True)))
    return whole._replace(pings=whole.pings.sort_by("polled_s"))


def _files_of(day: date, happened: _Day, ping_format: PingFormat) -> dict[str, bytes]:
    if ping_format == "pb":
        archive = {f"avl/{day}/{polled_s}.pb": body for polled_s, body in output.as_snapshots(happened.pings)}
    else:
        archive = {f"avl/{day}.csv.gz": output.as_csv_gz(output.reported(happened.pings))}
    truth = happened.pings.drop_columns(["polled_s", "reported_trip_id"])
    return archive | {
        f"traffic/{day}.csv.gz": output.as_csv_gz(happened.road_speeds),
        f"truth/pings/{day}.parquet": output.as_parquet(truth),
        f"truth/stop_visits/{day}.parquet": output.as_parquet(happened.stop_visits),
    }
