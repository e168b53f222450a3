"""Supplied road speeds: readings with a time, typical speeds by time of week, and their road links."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds import measures
from bustr_transit.feeds.batch import SourceBatch, name_columns
from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.row_filter import filter_rows, find_weeks, rebatch
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.traffic import npmrds, places, profiles
from bustr_transit.feeds.traffic.places import RoadLinks
from bustr_transit.feeds.units import convert
from schemas.config.agency import Agency
from schemas.errors import InputError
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
    """Read speed files into rows of `road_speeds`, `road_profiles`, `road_links` and `rejected_rows`."""
    measures.check_mapping(agency.traffic_columns, [*_ALIASES, "speed"], "traffic_columns")
    return rebatch(rows for file in files for rows in _read_file(file, agency, timezone))


def _read_file(file: SourceFile, agency: Agency, timezone: str) -> Iterator[Rows]:
    download, zone = npmrds.Download(file, agency), agency.traffic_timezone or timezone
    for batch in map(_lift_properties, read_table(file, agency, _holds_roads)):
        if not (batch.rows.num_rows or batch.malformed):
            continue
        columns = _find_columns(batch)
        if npmrds.is_readings(batch) and not places.has_location_columns(columns):
            yield _build_readings(batch, *download.read(batch, zone), timezone)
            continue
        road_links = places.read_road_links(batch, columns)
        if "speed" not in columns:
            yield _build_links(batch, road_links)
            continue
        speed_mps = _read_speeds_mps(batch, columns["speed"])
        timed, time = measures.gather_time(batch, columns)
        if time:
            instants = read_instants(timed, time, measures.choose_zone(time, zone), series=road_links.link_id)
            yield _build_readings(batch, road_links, instants, speed_mps, timezone)
        else:
            yield _build_profiles(batch, road_links, profiles.read_times_of_week_s(batch, columns), speed_mps)


def _holds_roads(batch: SourceBatch) -> bool:
    try:
        columns = _find_columns(batch)
    except InputError:
        return False
    return "speed" in columns or places.has_location_columns(columns) or npmrds.is_readings(batch)


def _lift_properties(batch: SourceBatch) -> SourceBatch:
    """Make a GeoJSON feature's properties its columns."""
    if not batch.find("geometry_coordinates"):
        return batch
    titles = name_columns(
        (title.removeprefix("properties.") for title in batch.titles.values()), batch.source
    )
    return replace(batch, rows=batch.rows.rename_columns(list(titles)), titles=titles)


def _find_columns(batch: SourceBatch) -> Mapping[str, str]:
    speed = measures.find_measure(batch, _SPEEDS, "speed")
    aliases = _ALIASES | {"speed": (speed,) if speed else ()}
    columns = batch.find_columns(aliases, setting="traffic_columns")
    is_timed = columns.keys() & {*measures.TIME_ALIASES, *profiles.ALIASES}
    is_placed = places.has_location_columns(columns)
    required = [] if npmrds.is_readings(batch) or (is_placed and not is_timed) else ["speed"]
    if not (is_placed and "speed" in columns):
        # The id joins this table to another. Beside both a place and a speed, `id` may just count the rows.
        aliases["link_id"] += ("id",)
        required.append("link_id")
    return batch.find_columns(aliases, required, "traffic_columns")


def _read_speeds_mps(batch: SourceBatch, column: str) -> np.ndarray:
    usual = "mph" if npmrds.is_readings(batch) else batch.agency.speed_unit
    unit = measures.find_stated_unit(batch, column, "speed") or usual
    if not unit:
        raise batch.make_error(
            f"{batch.titles[column]} does not state its unit",
            'Say which in bustr.toml: speed_unit = "km/h", "mph" or "m/s"',
        )
    return convert(pa.array(measures.read_floats(batch, column)), unit, "speed").to_numpy()


def _find_faults(
    road_links: RoadLinks, speed_mps: np.ndarray, lacks_time: np.ndarray
) -> dict[str, np.ndarray]:
    return {
        "no_link": road_links.is_garbled | np.asarray(road_links.link_id.is_null()),
        "no_speed": ~(speed_mps >= 0),  # feeds write -1 where they have no estimate
        "impossible_speed": speed_mps > _FASTEST_MPS,
        "bad_time": lacks_time,
    }


def _build_readings(
    batch: SourceBatch, road_links: RoadLinks, instants: pa.Array, speed_mps: np.ndarray, timezone: str
) -> Rows:
    weeks = find_weeks(instants, timezone)
    rows = pa.table(
        {"week": weeks, "link_id": road_links.link_id, "event_time": instants, "speed_mps": speed_mps}
    )
    kept, rejected = filter_rows(
        batch, rows, _find_faults(road_links, speed_mps, np.asarray(instants.is_null())), "traffic", weeks
    )
    columns = dict(zip(kept.column_names, kept.columns, strict=True))
    speeds = ROAD_SPEEDS.build(agency_id=batch.agency.id, source=batch.source, **columns)
    return {
        ROAD_SPEEDS: speeds,
        ROAD_LINKS: _keep_links_with_speeds(road_links, speeds),
        REJECTED_ROWS: rejected,
    }


def _build_profiles(
    batch: SourceBatch, road_links: RoadLinks, times_s: np.ndarray, speed_mps: np.ndarray
) -> Rows:
    faults = _find_faults(road_links, speed_mps, np.isnan(times_s).all(axis=1))
    kept, rejected = _filter_undated(batch, faults)
    at, day = np.nonzero(np.isfinite(times_s[kept]))
    typical = ROAD_PROFILES.build(
        agency_id=batch.agency.id,
        link_id=road_links.link_id.take(kept[at]),
        time_of_week_s=times_s[kept[at], day],
        speed_mps=speed_mps[kept[at]],
    )
    if typical.num_rows > _MOST_ROWS_A_SLOT * typical.group_by(ROAD_PROFILES.key).aggregate([]).num_rows:
        raise batch.make_error(
            "links have several speeds, and no column of dates or times is recognised to tell them apart",
            'Name it in bustr.toml: traffic_columns.event_time = "COLUMN", or date, weekday or time_of_day',
        )
    return {
        ROAD_PROFILES: typical,
        ROAD_LINKS: _keep_links_with_speeds(road_links, typical),
        REJECTED_ROWS: rejected,
    }


def _build_links(batch: SourceBatch, road_links: RoadLinks) -> Rows:
    _, rejected = _filter_undated(
        batch, {"no_link": ~road_links.is_placed | np.asarray(road_links.link_id.is_null())}
    )
    return {ROAD_LINKS: road_links.links, REJECTED_ROWS: rejected}


def _filter_undated(batch: SourceBatch, faults: Mapping[str, np.ndarray]) -> tuple[np.ndarray, pa.Table]:
    """Return the indexes of the rows to keep, and the rejected rows."""
    count = batch.rows.num_rows
    kept, rejected = filter_rows(
        batch, pa.table({"row": np.arange(count)}), faults, "traffic", pa.nulls(count, pa.string())
    )
    return kept["row"].to_numpy(), rejected


def _keep_links_with_speeds(road_links: RoadLinks, speeds: pa.Table) -> pa.Table:
    """Drop road links with no speeds, which would take segments from road links that have some."""
    return road_links.links.filter(pc.is_in(road_links.links["link_id"], speeds["link_id"].unique()))
