"""Routes, their trips with stop times and frequencies, and the patterns that those trips make."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs.fields import (
    counts_of,
    is_blank,
    is_repeat,
    lists_of,
    positions_in,
    seconds_of,
)
from bustr_transit.feeds.gtfs.sheets import Sheets
from bustr_transit.feeds.gtfs.times import complete_times, hop_lengths_m
from bustr_transit.geometry import Plane
from schemas.errors import InputError
from schemas.ids import content_id

# Bus and trolleybus, then the extended types for coaches, buses and trolleybuses.
BUS_TYPES = (3, 11, *range(200, 210), *range(700, 717), 800)


def read_routes(sheets: Sheets, route_types: Sequence[int]) -> pa.Table:
    rows = sheets["routes.txt"]
    types = counts_of(rows["route_type"])
    kept = sheets.sift(
        "routes.txt",
        rows,
        missing_id=is_blank(rows["route_id"]),
        bad_value=np.isnan(types),
        duplicate=is_repeat(positions_in(rows["route_id"], rows["route_id"]), among=~np.isnan(types)),
    )
    routes = {
        "route_id": rows["route_id"],
        "route_name": pc.coalesce(rows["route_short_name"], rows["route_long_name"], rows["route_id"]),
        "route_long_name": rows["route_long_name"],
        "route_type": types,
        "is_modelled": np.isin(types, route_types),
    }
    return pa.table(routes).filter(kept).sort_by("route_id")


def read_trips(sheets: Sheets, routes: pa.Table, stops: pa.Table, service_ids: pa.ChunkedArray) -> pa.Table:
    """The trips of modelled routes, by trip_id, each with its `route_name` and `stop_ids`."""
    listed = sheets["trips.txt"]
    routed = positions_in(listed["route_id"], routes["route_id"]) >= 0
    served = positions_in(listed["service_id"], service_ids) >= 0
    kept = sheets.sift(
        "trips.txt",
        listed,
        missing_id=is_blank(listed["trip_id"]),
        unknown_route=~routed,
        unknown_service=~served,
        duplicate=is_repeat(positions_in(listed["trip_id"], listed["trip_id"]), among=routed & served),
    )
    modelled = routes.filter(routes["is_modelled"])
    trips = listed.filter(kept & (positions_in(listed["route_id"], modelled["route_id"]) >= 0)).sort_by(
        "trip_id"
    )

    calls = _read_calls(sheets, listed["trip_id"], trips["trip_id"], stops["stop_id"])
    timed = ~(np.isnan(calls["arrival_s"]) & np.isnan(calls["departure_s"]))
    usable = sheets.sift(
        "trips.txt",
        trips,
        too_few_stops=np.bincount(calls["trip"], minlength=len(trips)) < 2,
        no_times=np.bincount(calls["trip"][timed], minlength=len(trips)) == 0,
    )
    calls = {name: values[usable[calls["trip"]]] for name, values in calls.items()}
    directions = counts_of(trips["direction_id"])
    columns = {
        **{name: trips[name] for name in trips.column_names},
        "route_name": routes["route_name"].take(positions_in(trips["route_id"], routes["route_id"])),
        "direction_id": pa.array(directions, mask=~(directions <= 1)).cast(pa.int32()),
        **_schedules(calls, len(trips), stops),
        **_read_windows(sheets, listed["trip_id"], trips["trip_id"]),
    }
    return pa.table(columns).filter(usable)


def _read_calls(
    sheets: Sheets, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray, stop_ids: pa.ChunkedArray
) -> dict[str, np.ndarray]:
    """The sound rows of stop_times.txt for these trips, sorted by trip and sequence."""
    rows = sheets["stop_times.txt"]
    _check_joined(sheets, rows, "trip_id", listed_ids, "trips.txt")
    _check_joined(sheets, rows, "stop_id", stop_ids, "stops.txt")
    rows = _of_trips(sheets, "stop_times.txt", rows, listed_ids, trip_ids)
    calls = {
        "trip": positions_in(rows["trip_id"], trip_ids),
        "stop": positions_in(rows["stop_id"], stop_ids),
        "sequence": counts_of(rows["stop_sequence"]),
        "arrival_s": seconds_of(rows["arrival_time"]),
        "departure_s": seconds_of(rows["departure_time"]),
        "stated": sheets.numbers(rows, "shape_dist_traveled"),
    }
    bad_time = np.isnan(calls["arrival_s"]) & ~is_blank(rows["arrival_time"])
    bad_time |= np.isnan(calls["departure_s"]) & ~is_blank(rows["departure_time"])
    kept = sheets.sift(
        "stop_times.txt",
        rows,
        unknown_stop=calls["stop"] < 0,
        bad_sequence=np.isnan(calls["sequence"]),
        bad_time=bad_time,
        duplicate=is_repeat(calls["trip"], calls["sequence"], among=(calls["stop"] >= 0) & ~bad_time),
    )
    order = np.flatnonzero(kept)[np.lexsort((calls["sequence"][kept], calls["trip"][kept]))]
    return {name: values[order] for name, values in calls.items()}


def _check_joined(sheets: Sheets, calls: pa.Table, column: str, known: pa.ChunkedArray, name: str) -> None:
    ids, known = calls[column].drop_null(), known.drop_null()
    if len(ids) and len(known) and not pc.any(pc.is_in(ids, known)).as_py():
        raise InputError(
            f"{sheets.source}/stop_times.txt: no {column} is in {name}: "
            f"it has {ids[0].as_py()!r} where {name} has {known[0].as_py()!r}",
            "Make the two files spell their ids alike, or fetch the feed again.",
        )


def _of_trips(
    sheets: Sheets, name: str, rows: pa.Table, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray
) -> pa.Table:
    """The rows of these trips. Those of other listed trips, such as trains, are passed over."""
    sheets.sift(name, rows, unknown_trip=positions_in(rows["trip_id"], listed_ids.drop_null()) < 0)
    return rows.filter(pc.is_in(rows["trip_id"], trip_ids))


def _schedules(calls: dict[str, np.ndarray], count: int, stops: pa.Table) -> dict[str, pa.ListArray]:
    trip, places = calls["trip"], (stops["latitude"], stops["longitude"])
    positions = Plane.around(*places).to_metres(*places)[calls["stop"]]
    hops_m = hop_lengths_m(trip, positions, calls["stated"])
    arrivals_s, departures_s = complete_times(trip, hops_m, calls["arrival_s"], calls["departure_s"])
    columns = {
        "stop_ids": stops["stop_id"].combine_chunks().take(calls["stop"]),
        "stop_sequences": calls["sequence"].astype(np.int32),
        "arrivals_s": arrivals_s,
        "departures_s": departures_s,
    }
    return {name: lists_of(trip, count, values) for name, values in columns.items()}


def _read_windows(
    sheets: Sheets, listed_ids: pa.ChunkedArray, trip_ids: pa.ChunkedArray
) -> dict[str, pa.ListArray]:
    rows = sheets["frequencies.txt"]
    rows = _of_trips(sheets, "frequencies.txt", rows, listed_ids, trip_ids)
    trip, headways_s = positions_in(rows["trip_id"], trip_ids), counts_of(rows["headway_secs"])
    starts_s, ends_s = seconds_of(rows["start_time"]), seconds_of(rows["end_time"])
    ends_s = np.where(ends_s < starts_s, ends_s + 86_400, ends_s)  # 22:00 to 01:00 means 25:00
    kept = sheets.sift(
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
        "window_is_exact": counts_of(rows["exact_times"]) == 1,
    }
    return {name: lists_of(trip[order], len(trip_ids), values[order]) for name, values in columns.items()}


def find_patterns(agency_id: str, trips: pa.Table) -> tuple[list[str], list[dict[str, Any]]]:
    """Each trip's pattern_id, and the rows of `patterns`. What a pattern's trips disagree on goes by vote."""
    names, stops = trips["route_name"].to_pylist(), pc.binary_join(trips["stop_ids"], "\x1f").to_pylist()
    members = defaultdict(list)
    for row, key in enumerate(zip(names, stops, strict=True)):
        members[key].append(row)
    voted = trips.select(["route_id", "direction_id", "trip_headsign"]).to_pydict()
    voted["headsign"] = voted.pop("trip_headsign")
    patterns = {}
    for key, rows in members.items():
        stop_ids = trips["stop_ids"][rows[0]].as_py()
        patterns[key] = {
            "agency_id": agency_id,
            "pattern_id": content_id(agency_id, key[0], *stop_ids),
            "route_name": key[0],
            "stop_ids": stop_ids,
            **{name: _commonest([values[row] for row in rows]) for name, values in voted.items()},
        }
    pattern_ids = [patterns[key]["pattern_id"] for key in zip(names, stops, strict=True)]
    return pattern_ids, sorted(patterns.values(), key=lambda pattern: pattern["pattern_id"])


def _commonest(values: list[Any]) -> Any:
    counts = Counter(value for value in values if value is not None)
    return max(sorted(counts), key=counts.__getitem__, default=None)
