"""Turns an agency's pings or reported stop visits into trajectories, stop visits and traversals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_timestamps
from bustr_transit.matching import tables
from bustr_transit.matching.alignment import Aligner, Alignment
from bustr_transit.matching.curves import TimeDistanceCurves, draw_ping_curves, draw_visit_curves
from bustr_transit.matching.passing_times import find_traversals, find_visits
from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.placer import Placer
from bustr_transit.matching.schedule import DEPARTURE, Schedule
from bustr_transit.matching.trajectories import (
    TrajectoryPings,
    TrajectoryRules,
    choose_reported_trips,
    cut_trajectories,
    find_next_stops,
)
from bustr_transit.matching.trajectory_filters import KEPT, classify_trajectories, find_rejected_pings
from bustr_transit.network.model import Network
from schemas.config.matching import Matching
from schemas.ids import content_id
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES, TRAVERSALS

_OUTPUTS = (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS, REJECTED_ROWS)


class Matcher:
    """Matches one agency's observations to its networks.

    `match_pings` and `match_visits` both return `trajectories`, `matched_pings`, `stop_visits`, `traversals`
    and `rejected_rows`. Every input row comes back either matched or rejected.
    """

    def __init__(self, networks: Sequence[Network], rules: Matching) -> None:
        self._networks, self._rules = networks, rules
        self._trajectory_rules = TrajectoryRules(
            *(float(getattr(rules, name)) for name in TrajectoryRules._fields)
        )

    def match_pings(self, pings: pa.Table) -> Rows:
        """Match rows of `pings`, which hold whole vehicles and are sorted by vehicle and time."""
        if not (pings.num_rows and self._networks):
            return _reject_all(pings, "pings")
        index, rules = self._index, self._trajectory_rules
        records, starts_trace, reported_ids, placement = self._placer.place(pings)
        found = cut_trajectories(placement, records, starts_trace, index.terminals, rules)
        trips = choose_reported_trips(found, records["trip"], index.trip_paths)
        codes = classify_trajectories(found, trips, reported_ids, index, self._rules)
        rejected, reasons = find_rejected_pings(found, codes, reported_ids)
        kept, trips = found.select(codes == KEPT), trips[codes == KEPT]

        curves = draw_ping_curves(kept, records, index.terminals, rules)
        visits, next_stops = find_visits(curves, index.stops_m), find_next_stops(kept, index.stops_m)
        stops_behind = (next_stops[kept.lasts] - 1).clip(min=0)
        departures = self._list_departures(kept.paths, trips, kept.time_s[kept.lasts], stops_behind, visits)
        assigned = self._schedule.assign_trips(departures, self._rules.max_delay_s)

        trajectories = self._build_ping_trajectories(pings, kept, assigned)
        numbers = np.repeat(np.arange(len(assigned)), kept.sizes)
        next_stop_times = self._schedule.find_first_stop_times(assigned)[numbers] + next_stops
        return {
            TRAJECTORIES: trajectories,
            **self._build_passings(trajectories, curves, visits, assigned, trajectories["trajectory_id"]),
            MATCHED_PINGS: MATCHED_PINGS.build(
                **tables.inherit_columns(MATCHED_PINGS, trajectories, numbers),
                event_time=pings["event_time"].take(kept.rows),
                along_m=pa.array(kept.along_m),
                offset_m=pa.array(placement.offset_m[kept.rows]),
                next_stop_sequence=self._schedule.stop_sequences.values[next_stop_times],
                is_layover=kept.is_layover,
                is_repeat=kept.is_repeat,
            ),
            REJECTED_ROWS: tables.reject_rows(pings.take(rejected), reasons, "pings"),
        }

    def match_visits(self, reported: pa.Table) -> Rows:
        """Match rows of `reported_visits`, which hold whole performed trips and are sorted by key.

        The agency's own times and service dates are kept.
        """
        if not (reported.num_rows and self._networks):
            return _reject_all(reported, "stop_visits")
        aligned, stops_m = self._aligner.align(reported), self._index.stops_m
        paths, visits, first_visits = aligned.paths, aligned.visits.values, aligned.visits.firsts
        curves = draw_visit_curves(aligned.visits, paths, stops_m, self._rules.max_wait_s)

        firsts = reported.take(aligned.first_rows)
        first_stops = first_visits["stop"] - stops_m.starts[paths]
        departures = self._list_departures(
            paths, aligned.reported_trips, first_visits["known_s"], first_stops, visits
        )
        departures["day"] = firsts["service_date"].cast(pa.int32()).to_numpy()
        assigned = self._schedule.assign_trips(departures, self._rules.max_delay_s, days_are_known=True)

        trajectories = self._build_visit_trajectories(firsts, aligned, assigned)
        reasons = pa.array(aligned.reasons, pa.string())
        rejected = reported.filter(reasons.is_valid())
        passings = self._build_passings(trajectories, curves, visits, assigned, firsts["trip_id_performed"])
        marked = passings[STOP_VISITS].drop_columns("is_forecast")
        return {
            TRAJECTORIES: trajectories,
            TRAVERSALS: passings[TRAVERSALS],
            STOP_VISITS: STOP_VISITS.conform(marked.append_column("is_forecast", [aligned.is_forecast])),
            MATCHED_PINGS: MATCHED_PINGS.empty(),
            REJECTED_ROWS: tables.reject_rows(rejected, reasons.drop_null(), "stop_visits"),
        }

    def match_to_reported_trips(self, pings: pa.Table) -> pa.Table:
        """Make a row of `trajectories` from each ping that lies on the trip that it reports.

        This is for a live feed's first sight of a bus, which has not yet been seen to drive. `pings` has one
        row for each vehicle, and the vehicle's id serves as the trajectory's.
        """
        records, _, _, placement = self._placer.place(pings)
        rows = np.flatnonzero((placement.path != NONE) & (placement.path == records["reported_path"]))
        paths, along_m = placement.path[rows], placement.along_m[rows]
        starts, stops_m = self._index.stops_m
        stops_behind = [
            np.searchsorted(stops_m[starts[path] + 1 : starts[path + 1]], at_m)
            for path, at_m in zip(paths, along_m, strict=True)
        ]
        departures = self._list_departures(
            paths, records["trip"][rows], records["time_s"][rows], np.array(stops_behind, np.int64)
        )
        vehicles, times = pings["vehicle_id"].take(rows), pings["event_time"].take(rows)
        return tables.build_trajectories(
            self._index,
            self._schedule.assign_trips(departures, self._rules.max_delay_s),
            trajectory_id=vehicles,
            vehicle_id=vehicles,
            observed_by="pings",
            start_time=times,
            end_time=times,
            start_m=along_m,
            end_m=along_m,
            reports=1,
        )

    @cached_property
    def _index(self) -> PathIndex:
        return PathIndex(self._networks)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._index)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._index)

    @cached_property
    def _placer(self) -> Placer:
        return Placer(self._schedule, self._rules)

    def _list_departures(
        self,
        paths: np.ndarray,
        reported_trips: np.ndarray,
        time_s: np.ndarray,
        stop_indexes: np.ndarray,
        visits: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the DEPARTURE by which each trajectory is compared with the timetable.

        It is the first departure among `visits`. Failing that, it is the time and stop given.
        """
        departures = np.empty(len(paths), DEPARTURE)
        departures["path"], departures["reported_trip"] = paths, reported_trips
        departures["time_s"], departures["stop_index"] = time_s, stop_indexes
        if visits is not None:
            departed = np.flatnonzero(~np.isnan(visits["departure_s"]))
            firsts = visits[departed[np.diff(visits["trajectory"][departed], prepend=NONE) != 0]]
            numbers = firsts["trajectory"]
            departures["time_s"][numbers] = firsts["departure_s"]
            departures["stop_index"][numbers] = firsts["stop"] - self._index.stops_m.starts[paths[numbers]]
        departures["day"] = self._schedule.find_service_days(departures["time_s"])
        return departures

    def _build_ping_trajectories(
        self, pings: pa.Table, kept: TrajectoryPings, assigned: np.ndarray
    ) -> pa.Table:
        vehicles, start_times = (
            pings.select(["vehicle_id", "event_time"]).take(kept.rows[kept.firsts]).columns
        )
        return tables.build_trajectories(
            self._index,
            assigned,
            trajectory_id=self._make_ids(kept.paths, vehicles, start_times.cast(pa.int64())),
            vehicle_id=vehicles,
            observed_by="pings",
            start_time=start_times,
            end_time=pings["event_time"].take(kept.rows[kept.lasts]),
            start_m=kept.along_m[kept.firsts],
            end_m=kept.along_m[kept.lasts],
            reports=kept.sizes,
        )

    def _build_visit_trajectories(
        self, firsts: pa.Table, aligned: Alignment, assigned: np.ndarray
    ) -> pa.Table:
        """`firsts` has the input row of each trajectory's first visit."""
        first_visits, last_visits = aligned.visits.firsts, aligned.visits.lasts
        return tables.build_trajectories(
            self._index,
            assigned,
            trajectory_id=self._make_ids(aligned.paths, firsts["trip_id_performed"], firsts["service_date"]),
            vehicle_id=pc.coalesce(firsts["vehicle_id"], firsts["trip_id_performed"]),
            observed_by="stop_visits",
            start_time=to_timestamps(np.fmin(first_visits["arrival_s"], first_visits["known_s"])),
            end_time=to_timestamps(last_visits["known_s"]),
            start_m=self._index.stops_m.values[first_visits["stop"]],
            end_m=self._index.stops_m.values[last_visits["stop"]],
            reports=np.diff(aligned.visits.starts),
        )

    def _build_passings(
        self,
        trajectories: pa.Table,
        curves: TimeDistanceCurves,
        visits: np.ndarray,
        assigned: np.ndarray,
        performed_ids: pa.ChunkedArray,
    ) -> Rows:
        """Build `traversals` and `stop_visits`: the segments and the stops that `trajectories` passed."""
        traversals = find_traversals(curves, self._index.segment_ends_m, float(self._rules.max_speed_mps))
        return {
            TRAVERSALS: tables.build_traversals(self._index, trajectories, traversals),
            STOP_VISITS: tables.build_stop_visits(
                self._schedule, trajectories, visits, assigned=assigned, performed_ids=performed_ids
            ),
        }

    def _make_ids(self, paths: np.ndarray, *columns: pa.ChunkedArray) -> list[str]:
        """Hash each trajectory's agency, pattern and values of `columns` into its id."""
        parts = (column.to_pylist() for column in (self._index.paths["pattern_id"].take(paths), *columns))
        return [content_id(self._index.agency_id, *row) for row in zip(*parts, strict=True)]


def _reject_all(rows: pa.Table, kind: str) -> Rows:
    rejected = tables.reject_rows(rows, pa.repeat("no_feed_in_force", rows.num_rows), kind)
    return {table: table.empty() for table in _OUTPUTS} | {REJECTED_ROWS: rejected}
