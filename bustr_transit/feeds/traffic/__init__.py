"""Supplied road speeds: readings with a time, typical speeds by time of week, and the links they are for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds import measures
from bustr_transit.feeds.batch import Batch, name_columns
from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.sifting import pool, sift, weeks_near
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.traffic import npmrds, places, profiles
from bustr_transit.feeds.traffic.places import Places
from bustr_transit.feeds.units import convert
from schemas.config.agency import Agency
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import ROAD_LINKS, ROAD_PROFILES, ROAD_SPEEDS

_ALIASES = {**places.ALIASES, **measures.TIME_ALIASES, **profiles.ALIASES}
_SPEEDS = (
    "speed",
    "current_speed",
    "average_speed",
    "avg_speed",
    "mean_speed",
    "typical_speed",
    "traffic_speed",
)
# 250 km/h, the most that `road_speeds` allows.
_FASTEST_MPS = 70.0
# A profile may repeat a few rows. More, and it is a table of readings whose time column was missed.
_MOST_ROWS_A_SLOT = 1.5


def read_traffic(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    """Rows of `road_speeds`, `road_profiles`, `road_links` and `rejected_rows`."""
    measures.check_mapping(agency.traffic_columns, [*_ALIASES, "speed"], "traffic_columns")
    return pool(rows for file in files for rows in _read_file(file, agency, timezone))


def _read_file(file: SourceFile, agency: Agency, timezone: str) -> Iterator[Rows]:
    download, zone = npmrds.Download(file, agency), agency.traffic_timezone or timezone
    for batch in map(_lift_properties, read_table(file, agency)):
        if not (batch.rows.num_rows or batch.ragged):
            continue
        columns = _find_columns(batch)
        if npmrds.is_readings(batch) and not places.describes_places(columns):
            yield _sift_readings(batch, *download.read(batch, zone), timezone)
            continue
        found = places.read_places(batch, columns)
        if "speed" not in columns:
            yield _sift_links(batch, found)
            continue
        speed_mps = _read_speeds_mps(batch, columns["speed"])
        timed, time = measures.gather_time(batch, columns)
        if time:
            instants = read_instants(timed, time, measures.zone_of(time, zone), series=found.link_id)
            yield _sift_readings(batch, found, instants, speed_mps, timezone)
        else:
            yield _sift_profiles(batch, found, profiles.read_times_of_week_s(batch, columns), speed_mps)


def _lift_properties(batch: Batch) -> Batch:
    """A GeoJSON feature's properties are its columns."""
    if not batch.find("geometry_coordinates"):
        return batch
    titles = name_columns(
        (title.removeprefix("properties.") for title in batch.titles.values()), batch.source
    )
    return replace(batch, rows=batch.rows.rename_columns(list(titles)), titles=titles)


def _find_columns(batch: Batch) -> Mapping[str, str]:
    speed = measures.find_measure(batch, _SPEEDS, "speed")
    aliases = _ALIASES | {"speed": (speed,) if speed else ()}
    columns = batch.find_columns(aliases, setting="traffic_columns")
    is_timed = columns.keys() & {*measures.TIME_ALIASES, *profiles.ALIASES}
    is_placed = places.describes_places(columns)
    required = [] if npmrds.is_readings(batch) or (is_placed and not is_timed) else ["speed"]
    if not (is_placed and "speed" in columns):
        # The id joins this table to another. Beside both a place and a speed, `id` may just count the rows.
        aliases["link_id"] += ("id",)
        required.append("link_id")
    return batch.find_columns(aliases, required, "traffic_columns")


def _read_speeds_mps(batch: Batch, column: str) -> np.ndarray:
    usual = "mph" if npmrds.is_readings(batch) else batch.agency.speed_unit
    unit = measures.stated_unit(batch, column, "speed") or usual
    if not unit:
        raise batch.error(
            f"{batch.titles[column]} does not state its unit",
            'Say which in bustr.toml: speed_unit = "km/h", "mph" or "m/s"',
        )
    return convert(pa.array(measures.read_floats(batch, column)), unit, "speed").to_numpy()


def _faults(found: Places, speed_mps: np.ndarray, lacks_time: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "no_link": found.is_garbled | np.asarray(found.link_id.is_null()),
        "no_speed": ~(speed_mps >= 0),  # feeds write -1 where they have no estimate
        "impossible_speed": speed_mps > _FASTEST_MPS,
        "bad_time": lacks_time,
    }


def _sift_readings(
    batch: Batch, found: Places, instants: pa.Array, speed_mps: np.ndarray, timezone: str
) -> Rows:
    weeks = weeks_near(instants, timezone)
    rows = pa.table({"week": weeks, "link_id": found.link_id, "event_time": instants, "speed_mps": speed_mps})
    kept, rejected = sift(
        batch, rows, _faults(found, speed_mps, np.asarray(instants.is_null())), "traffic", weeks
    )
    columns = dict(zip(kept.column_names, kept.columns, strict=True))
    speeds = ROAD_SPEEDS.build(agency_id=batch.agency.id, source=batch.source, **columns)
    return {ROAD_SPEEDS: speeds, ROAD_LINKS: _links_with_speeds(found, speeds), REJECTED_ROWS: rejected}


def _sift_profiles(batch: Batch, found: Places, times_s: np.ndarray, speed_mps: np.ndarray) -> Rows:
    faults = _faults(found, speed_mps, np.isnan(times_s).all(axis=1))
    kept, rejected = _sift_undated(batch, faults)
    at, day = np.nonzero(np.isfinite(times_s[kept]))
    typical = ROAD_PROFILES.build(
        agency_id=batch.agency.id,
        link_id=found.link_id.take(kept[at]),
        time_of_week_s=times_s[kept[at], day],
        speed_mps=speed_mps[kept[at]],
    )
    if typical.num_rows > _MOST_ROWS_A_SLOT * typical.group_by(ROAD_PROFILES.key).aggregate([]).num_rows:
        raise batch.error(
            "links have several speeds, and no column of dates or times is recognised to tell them apart",
            'Name it in bustr.toml: traffic_columns.event_time = "COLUMN", or date, weekday or time_of_day',
        )
    return {ROAD_PROFILES: typical, ROAD_LINKS: _links_with_speeds(found, typical), REJECTED_ROWS: rejected}


def _sift_links(batch: Batch, found: Places) -> Rows:
    _, rejected = _sift_undated(batch, {"no_link": ~found.is_placed | np.asarray(found.link_id.is_null())})
    return {ROAD_LINKS: found.links, REJECTED_ROWS: rejected}


def _sift_undated(batch: Batch, faults: Mapping[str, np.ndarray]) -> tuple[np.ndarray, pa.Table]:
    """The positions of the rows to keep, and the rejected rows."""
    count = batch.rows.num_rows
    kept, rejected = sift(
        batch, pa.table({"row": np.arange(count)}), faults, "traffic", pa.nulls(count, pa.string())
    )
    return kept["row"].to_numpy(), rejected


def _links_with_speeds(found: Places, speeds: pa.Table) -> pa.Table:
    """A link with no speeds would only keep its segments from one that has them."""
    return found.links.filter(pc.is_in(found.links["link_id"], speeds["link_id"].unique()))
