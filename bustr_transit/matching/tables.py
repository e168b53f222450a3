"""Turns the matcher's arrays into rows of the movement tables."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import group_bounds, to_timestamps
from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.schedule import Schedule
from bustr_transit.rejections import build_rejected_rows
from schemas.table import DATE, INSTANT, Table
from schemas.tables.movement import STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.weeks import weeks_of

_PATH_COLUMNS = ["agency_id", "feed_id", "pattern_id", "route_id", "direction_id"]


def build_trajectories(index: PathIndex, assigned: np.ndarray, **columns: object) -> pa.Table:
    """Build `trajectories` from an ASSIGNMENT each. `columns` are those that say what was observed."""
    of_paths = index.paths.select(_PATH_COLUMNS).take(assigned["path"])
    trips = pa.array(assigned["trip"], mask=assigned["trip"] == NONE)
    dates = pa.array(assigned["day"].astype(np.int32)).cast(DATE)
    return TRAJECTORIES.build(
        **{name: of_paths[name] for name in _PATH_COLUMNS},
        week=weeks_of(dates),
        service_date=dates,
        trip_id=index.trips["trip_id"].take(trips),
        trip_is_reported=assigned["is_reported"],
        schedule_origin_time=to_timestamps(assigned["origin_s"]),
        **columns,
    )


def inherit_columns(table: Table, trajectories: pa.Table, numbers: np.ndarray) -> dict[str, pa.ChunkedArray]:
    """Take the columns that `table` shares with `trajectories`, given each row's trajectory number."""
    rows = pa.array(numbers)
    shared = (name for name in table.names if name in TRAJECTORIES.names)
    return {name: pc.take(trajectories[name], rows, boundscheck=False) for name in shared}


def build_traversals(index: PathIndex, trajectories: pa.Table, traversals: np.ndarray) -> pa.Table:
    """Build `traversals` from an array of TRAVERSAL and the rows of `trajectories` that it refers to."""
    return TRAVERSALS.build(
        **inherit_columns(TRAVERSALS, trajectories, traversals["trajectory"]),
        segment_id=index.segment_ids.take(traversals["segment"]),
        enter_time=to_timestamps(traversals["enter_s"]),
        duration_s=pa.array(traversals["duration_s"].astype(np.float32)),
        length_m=pa.array(traversals["length_m"].astype(np.float32)),
        known_time=to_timestamps(traversals["known_s"]),
    )


def build_stop_visits(
    schedule: Schedule,
    trajectories: pa.Table,
    visits: np.ndarray,
    *,
    assigned: np.ndarray,
    performed_ids: pa.ChunkedArray,
) -> pa.Table:
    """Build `stop_visits` from an array of VISIT and the rows of `trajectories` that it refers to.

    `assigned` and `performed_ids` have each trajectory's ASSIGNMENT and `trip_id_performed`.
    """
    index = schedule.index
    numbers, stops = np.ascontiguousarray(visits["trajectory"]), np.ascontiguousarray(visits["stop"])
    first_visits = group_bounds(numbers, len(assigned))
    stop_indexes = stops - index.stops_m.starts[assigned["path"]][numbers]
    stop_times = schedule.find_first_stop_times(assigned)[numbers] + stop_indexes
    origins_s = assigned["origin_s"][numbers]
    due_in_s = origins_s + schedule.arrivals_s.values[stop_times]
    due_out_s = origins_s + schedule.departures_s.values[stop_times]
    by_departure = (stop_indexes == 0) | np.isnan(visits["arrival_s"])
    delays_s = np.where(by_departure, visits["departure_s"] - due_out_s, visits["arrival_s"] - due_in_s)
    return STOP_VISITS.build(
        **inherit_columns(STOP_VISITS, trajectories, numbers),
        trip_id_performed=performed_ids.take(numbers),
        trip_id_scheduled=trajectories["trip_id"].take(numbers),
        trip_stop_sequence=np.arange(len(visits)) - first_visits[numbers] + 1,
        scheduled_stop_sequence=schedule.stop_sequences.values[stop_times],
        stop_id=index.stop_ids.take(stops),
        schedule_arrival_time=to_timestamps(due_in_s),
        schedule_departure_time=to_timestamps(due_out_s),
        actual_arrival_time=to_timestamps(visits["arrival_s"]),
        actual_departure_time=to_timestamps(visits["departure_s"]),
        dwell=np.rint(visits["dwell_s"]),
        delay_s=delays_s.astype(np.float32),
        stop_index=stop_indexes,
        along_m=index.stops_m.values[stops],
        known_time=to_timestamps(visits["known_s"]),
    )


def reject_rows(rows: pa.Table, reasons: pa.Array, kind: str) -> pa.Table:
    """Build `rejected_rows` from rows of `pings` or `reported_visits`. `kind` goes in its `input` column."""
    shared = {name: rows[name] for name in ("agency_id", "week", "source")}
    # Arrow writes times as text several times faster than the JSON encoder does.
    record = {
        field.name: _format_iso(rows[field.name]) if field.type == INSTANT else rows[field.name]
        for field in rows.schema
        if field.name not in shared
    }
    return build_rejected_rows(pa.table(record), **shared, stage="match", reason=reasons, input=kind)


def _format_iso(instants: pa.ChunkedArray) -> pa.ChunkedArray:
    in_utc = instants.cast(pa.timestamp("us")).cast(pa.string())  # as in 2024-03-05 13:00:00.000000
    return pc.binary_join_element_wise(pc.binary_replace_slice(in_utc, 10, 11, "T"), "Z", "")
