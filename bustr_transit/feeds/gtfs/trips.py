"""Routes, their trips with stop times and frequencies, and the patterns that those trips make."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.clock import DAY_S
from bustr_transit.feeds.gtfs.feed_files import FeedFiles
from bustr_transit.feeds.gtfs.fields import (
    is_blank,
    is_repeat,
    parse_counts,
    parse_seconds,
    split_distances,
    split_into_lists,
)
from bustr_transit.feeds.gtfs.times import complete_times, measure_links_m
from bustr_transit.geometry import Plane
from bustr_transit.timetable import find_commonest
from schemas.errors import InputError
from schemas.ids import content_id

# Bus and trolleybus, then the extended types for coaches, buses and trolleybuses.
BUS_TYPES = (3, 11, *range(200, 210), *range(700, 717), 800)
# GTFS defines pickup and drop-off types 0 to 3. Anything else is read as 0, a regular stop.
_LAST_CALL_TYPE = 3


def read_routes(feed_files: FeedFiles, route_types: Sequence[int]) -> pa.Table:
    """Read the usable routes, sorted by id. Those of `route_types` are marked `is_modelled`."""
    rows = feed_files["routes.txt"]
    types = parse_counts(rows["route_type"])
    kept = feed_files.filter_rows(
        "routes.txt",
        rows,
        missing_id=is_blank(rows["route_id"]),
        bad_value=np.isnan(types),
        duplicate=is_repeat(index_in(rows["route_id"], rows["route_id"]), among=~np.isnan(types)),
    )
    routes = {
        "route_id": rows["route_id"],
        "route_name": pc.coalesce(rows["route_short_name"], rows["route_long_name"], rows["route_id"]),
        "route_long_name": rows["route_long_name"],
        "route_type": types,
        "is_modelled": np.isin(types, route_types),
        **_find_operators(feed_files["agency.txt"], rows["agency_id"]),
    }
    return pa.table(routes).filter(kept).sort_by("route_id")


def _find_operators(operators: pa.Table, named_ids: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Give each route its operator's id and name. A feed with only one need not name it in routes.txt."""
    rows = (
        np.zeros(len(named_ids), int) if len(operators) == 1 else index_in(named_ids, operators["agency_id"])
    )
    found = operators.take(pa.array(rows, mask=rows < 0))
    return {"operator_id": pc.coalesce(named_ids, found["agency_id"]), "operator_name": found["agency_name"]}


def read_trips(
    feed_files: FeedFiles, routes: pa.Table, stops: pa.Table, service_ids: pa.ChunkedArray
) -> pa.Table:
    """Read the trips of modelled routes, sorted by id, with their stops, times and frequencies as lists."""
    listed = feed_files["trips.txt"]
    has_route = index_in(listed["route_id"], routes["route_id"]) >= 0
    has_service = index_in(listed["service_id"], service_ids) >= 0
    kept = feed_files.filter_rows(
        "trips.txt",
        listed,
        missing_id=is_blank(listed["trip_id"]),
        unknown_route=~has_route,
        unknown_service=~has_service,
        duplicate=is_repeat(index_in(listed["trip_id"], listed["trip_id"]), among=has_route & has_service),
    )
    modelled = routes.filter(routes["is_modelled"])
    trips = listed.filter(kept & (index_in(listed["route_id"], modelled["route_id"]) >= 0)).sort_by("trip_id")

    stop_times = _read_stop_times(feed_files, listed["trip_id"], trips["trip_id"], stops["stop_id"])
    timed = ~(np.isnan(stop_times["arrival_s"]) & np.isnan(stop_times["departure_s"]))
    usable = feed_files.filter_rows(
        "trips.txt",
        trips,
        too_few_stops=np.bincount(stop_times["trip"], minlength=len(trips)) < 2,
        no_times=np.bincount(stop_times["trip"][timed], minlength=len(trips)) == 0,
    )
    stop_times = {name: values[usable[stop_times["trip"]]] for name, values in stop_times.items()}
    directions = parse_counts(trips["direction_id"])
    columns = {
        **{name: trips[name] for name in trips.column_names},
        "route_name": routes["route_name"].take(index_in(trips["route_id"], routes["route_id"])),
        "headsign": trips["trip_headsign"],
        "direction_id": pa.array(directions, mask=~(directions <= 1)).cast(pa.int32()),
        **_build_schedules(stop_times, len(trips), stops),
        **_read_frequencies(feed_files, listed["trip_id"], trips["trip_id"]),
    }
    return pa.table(columns).filter(usable)


def _read_stop_times(
    feed_files: FeedFiles, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray, stop_ids: pa.ChunkedArray
) -> dict[str, np.ndarray]:
    """Read the sound rows of stop_times.txt for these trips, sorted by trip and sequence.

    `trip` and `stop` are indexes into `trip_ids` and `stop_ids`. `listed_ids` are all of trips.txt.
    """
    rows = feed_files["stop_times.txt"]
    _check_joined(feed_files, rows, "trip_id", listed_ids, "trips.txt")
    _check_joined(feed_files, rows, "stop_id", stop_ids, "stops.txt")
    rows = _keep_trips(feed_files, "stop_times.txt", rows, listed_ids, trip_ids)
    stop_times = {
        "trip": index_in(rows["trip_id"], trip_ids),
        "stop": index_in(rows["stop_id"], stop_ids),
        "sequence": parse_counts(rows["stop_sequence"]),
        "arrival_s": parse_seconds(rows["arrival_time"]),
        "departure_s": parse_seconds(rows["departure_time"]),
        "stated": feed_files.parse_numbers(rows, "shape_dist_traveled"),
        **{name: parse_counts(rows[name]) for name in ("timepoint", "pickup_type", "drop_off_type")},
    }
    bad_time = np.isnan(stop_times["arrival_s"]) & ~is_blank(rows["arrival_time"])
    bad_time |= np.isnan(stop_times["departure_s"]) & ~is_blank(rows["departure_time"])
    kept = feed_files.filter_rows(
        "stop_times.txt",
        rows,
        unknown_stop=stop_times["stop"] < 0,
        bad_sequence=np.isnan(stop_times["sequence"]),
        bad_time=bad_time,
        duplicate=is_repeat(
            stop_times["trip"], stop_times["sequence"], among=(stop_times["stop"] >= 0) & ~bad_time
        ),
    )
    order = np.flatnonzero(kept)[np.lexsort((stop_times["sequence"][kept], stop_times["trip"][kept]))]
    return {name: values[order] for name, values in stop_times.items()}


def _check_joined(
    feed_files: FeedFiles, stop_times: pa.Table, column: str, known: pa.ChunkedArray, name: str
) -> None:
    """Raise an error if no id in a column of stop_times.txt is among those of the file `name`."""
    ids, known = stop_times[column].drop_null(), known.drop_null()
    if len(ids) and len(known) and not pc.any(pc.is_in(ids, known)).as_py():
        raise InputError(
            f"{feed_files.source}/stop_times.txt: no {column} is in {name}: "
            f"it has {ids[0].as_py()!r} where {name} has {known[0].as_py()!r}",
            "Make the two files spell their ids alike, or fetch the feed again.",
        )


def _keep_trips(
    feed_files: FeedFiles, name: str, rows: pa.Table, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray
) -> pa.Table:
    """Keep the rows of these trips. Rows of unlisted trips are rejected; others, such as trains', skipped."""
    feed_files.filter_rows(name, rows, unknown_trip=index_in(rows["trip_id"], listed_ids.drop_null()) < 0)
    return rows.filter(pc.is_in(rows["trip_id"], trip_ids))


def _build_schedules(
    stop_times: dict[str, np.ndarray], count: int, stops: pa.Table
) -> dict[str, pa.ListArray]:
    trip, places = stop_times["trip"], (stops["latitude"], stops["longitude"])
    positions = Plane.around(*places).to_metres(*places)[stop_times["stop"]]
    lengths_m = measure_links_m(trip, positions, stop_times["stated"])
    arrivals_s, departures_s = complete_times(
        trip, lengths_m, stop_times["arrival_s"], stop_times["departure_s"]
    )
    is_timed = ~(np.isnan(stop_times["arrival_s"]) & np.isnan(stop_times["departure_s"]))
    columns = {
        "stop_ids": stops["stop_id"].combine_chunks().take(stop_times["stop"]),
        "stop_sequences": stop_times["sequence"].astype(np.int32),
        "arrivals_s": arrivals_s,
        "departures_s": departures_s,
        "timepoints": is_timed & (stop_times["timepoint"] != 0),
        **{
            f"{name}s": np.where(stop_times[name] <= _LAST_CALL_TYPE, stop_times[name], 0).astype(np.int32)
            for name in ("pickup_type", "drop_off_type")
        },
    }
    lists = {name: split_into_lists(trip, count, values) for name, values in columns.items()}
    return lists | {"shape_dists": split_distances(trip, count, stop_times["stated"])}


def _read_frequencies(
    feed_files: FeedFiles, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray
) -> dict[str, pa.ListArray]:
    rows = feed_files["frequencies.txt"]
    rows = _keep_trips(feed_files, "frequencies.txt", rows, listed_ids, trip_ids)
    trip, headways_s = index_in(rows["trip_id"], trip_ids), parse_counts(rows["headway_secs"])
    starts_s, ends_s = parse_seconds(rows["start_time"]), parse_seconds(rows["end_time"])
    ends_s = np.where(ends_s < starts_s, ends_s + DAY_S, ends_s)  # 22:00 to 01:00 means 25:00
    kept = feed_files.filter_rows(
        "frequencies.txt",
        rows,
        bad_time=~(starts_s <= ends_s),
        bad_value=~(headways_s > 0),
        duplicate=is_repeat(trip, starts_s, among=(starts_s <= ends_s) & (headways_s > 0)),
    )
    order = np.flatnonzero(kept)[np.lexsort((starts_s[kept], trip[kept]))]
    columns = {
        "window_starts_s": starts_s,
        "window_ends_s": ends_s,
        "window_headways_s": headways_s,
        "window_is_exact": parse_counts(rows["exact_times"]) == 1,
    }
    return {
        name: split_into_lists(trip[order], len(trip_ids), values[order]) for name, values in columns.items()
    }


def find_patterns(agency_id: str, trips: pa.Table) -> tuple[list[str], list[dict[str, Any]]]:
    """Return each trip's pattern_id, and the rows of `patterns`.

    Where a pattern's trips differ in route id, direction or headsign, it takes the commonest.
    """
    names, stops = trips["route_name"].to_pylist(), pc.binary_join(trips["stop_ids"], "\x1f").to_pylist()
    members = defaultdict(list)
    for row, key in enumerate(zip(names, stops, strict=True)):
        members[key].append(row)
    voted = trips.select(["route_id", "direction_id", "headsign"]).to_pydict()
    patterns = {}
    for key, rows in members.items():
        stop_ids = trips["stop_ids"][rows[0]].as_py()
        patterns[key] = {
            "agency_id": agency_id,
            "pattern_id": content_id(agency_id, key[0], *stop_ids),
            "route_name": key[0],
            "stop_ids": stop_ids,
            **{name: find_commonest([values[row] for row in rows]) for name, values in voted.items()},
        }
    pattern_ids = [patterns[key]["pattern_id"] for key in zip(names, stops, strict=True)]
    return pattern_ids, sorted(patterns.values(), key=lambda pattern: pattern["pattern_id"])
