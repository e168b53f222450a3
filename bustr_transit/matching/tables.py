"""Runs, and what they passed, as rows of the movement tables."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.schedule import Schedule
from bustr_transit.rejections import rejections
from schemas.table import DATE, INSTANT, Table
from schemas.tables.movement import STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.weeks import weeks_of


def seconds_of(instants: pa.ChunkedArray) -> np.ndarray:
    """Epoch seconds, and NaN for null."""
    return instants.cast(pa.int64()).to_numpy() / 1e6


def instants_of(time_s: np.ndarray) -> pa.Array:
    unknown = np.isnan(time_s)
    if not unknown.any():
        return pa.array(np.rint(time_s * 1e6).astype(np.int64), INSTANT)
    return pa.array(np.rint(np.where(unknown, 0, time_s) * 1e6).astype(np.int64), INSTANT, mask=unknown)


def trajectory_rows(atlas: PathIndex, paths: np.ndarray, assigned: np.ndarray, **columns: object) -> pa.Table:
    of_paths = atlas.paths.select(["agency_id", "feed_id", "pattern_id", "route_id", "direction_id"]).take(
        paths
    )
    trips = pa.array(assigned["trip"], mask=assigned["trip"] == NONE)
    dates = pa.array(assigned["day"].astype(np.int32)).cast(DATE)
    return TRAJECTORIES.build(
        **dict(zip(of_paths.column_names, of_paths.columns, strict=True)),
        week=weeks_of(dates),
        service_date=dates,
        trip_id=atlas.trips["trip_id"].take(trips),
        trip_is_reported=assigned["is_reported"],
        schedule_origin_time=instants_of(assigned["origin_s"]),
        **columns,
    )


def inherited(table: Table, trajectories: pa.Table, runs: np.ndarray) -> dict[str, pa.ChunkedArray]:
    """The columns that rows of `table` share with their trajectories."""
    numbers = pa.array(runs)
    shared = (name for name in table.names if name in TRAJECTORIES.names)
    return {name: pc.take(trajectories[name], numbers, boundscheck=False) for name in shared}


def traversal_rows(atlas: PathIndex, trajectories: pa.Table, traversals: np.ndarray) -> pa.Table:
    return TRAVERSALS.build(
        **inherited(TRAVERSALS, trajectories, traversals["run"]),
        segment_id=atlas.segment_ids.take(traversals["segment"]),
        enter_time=instants_of(traversals["enter_s"]),
        duration_s=pa.array(traversals["duration_s"].astype(np.float32)),
        length_m=pa.array(traversals["length_m"].astype(np.float32)),
        known_time=instants_of(traversals["known_s"]),
    )


def visit_rows(
    atlas: PathIndex,
    schedule: Schedule,
    trajectories: pa.Table,
    paths: np.ndarray,
    assigned: np.ndarray,
    visits: np.ndarray,
    performed_ids: pa.Array | pa.ChunkedArray,
) -> pa.Table:
    runs, stops = np.ascontiguousarray(visits["run"]), np.ascontiguousarray(visits["stop"])
    stop_indexes = stops - atlas.stops_m.starts[paths][runs]
    timed = schedule.timed_rows(assigned["trip"], paths)[runs] + stop_indexes
    origins_s = assigned["origin_s"][runs]
    due_s, due_out_s = (
        origins_s + schedule.arrivals_s.values[timed],
        origins_s + schedule.departures_s.values[timed],
    )
    by_departure = (stop_indexes == 0) | np.isnan(visits["arrival_s"])
    delays_s = np.where(by_departure, visits["departure_s"] - due_out_s, visits["arrival_s"] - due_s)
    return STOP_VISITS.build(
        **inherited(STOP_VISITS, trajectories, runs),
        trip_id_performed=performed_ids.take(runs),
        trip_id_scheduled=trajectories["trip_id"].take(runs),
        trip_stop_sequence=np.arange(len(runs)) - np.searchsorted(runs, np.arange(len(paths)))[runs] + 1,
        scheduled_stop_sequence=schedule.stop_sequences.values[timed],
        stop_id=atlas.stop_ids.take(stops),
        schedule_arrival_time=instants_of(due_s),
        schedule_departure_time=instants_of(due_out_s),
        actual_arrival_time=instants_of(visits["arrival_s"]),
        actual_departure_time=instants_of(visits["departure_s"]),
        dwell=np.rint(visits["dwell_s"]),
        delay_s=delays_s.astype(np.float32),
        stop_index=stop_indexes,
        along_m=atlas.stops_m.values[stops],
        known_time=instants_of(visits["known_s"]),
    )


def rejected_rows(rows: pa.Table, reasons: pa.Array, kind: str) -> pa.Table:
    shared = {name: rows[name] for name in ("agency_id", "week", "source")}
    # Arrow writes times as text several times faster than the JSON encoder does.
    record = {
        field.name: _as_text(rows[field.name]) if field.type == INSTANT else rows[field.name]
        for field in rows.schema
        if field.name not in shared
    }
    return rejections(pa.table(record), **shared, stage="match", reason=reasons, input=kind)


def _as_text(instants: pa.ChunkedArray) -> pa.ChunkedArray:
    in_utc = instants.cast(pa.timestamp("us")).cast(pa.string())
    return pc.binary_join_element_wise(pc.binary_replace_slice(in_utc, 10, 11, "T"), "Z", "")
