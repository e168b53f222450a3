"""Turns an agency's pings or reported stop visits into trajectories, stop visits and traversals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching import tables
from bustr_transit.matching.alignment import Aligner, progress_of_visits
from bustr_transit.matching.path_index import NONE, Lists, PathIndex
from bustr_transit.matching.placer import Placer
from bustr_transit.matching.progress import Progress, find_traversals, find_visits, progress_of
from bustr_transit.matching.runs import Limits, cut_runs, next_stops, reported_trips
from bustr_transit.matching.schedule import ANCHOR, Schedule
from bustr_transit.matching.trajectory_filters import KEPT, judge_runs, rejected_pings
from bustr_transit.network.model import Network
from schemas.config.matching import Matching
from schemas.ids import content_id
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES, TRAVERSALS

_OUTPUTS = (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS, REJECTED_ROWS)


class Matcher:
    """For one agency. Every input row comes back either matched or in `rejected_rows`."""

    def __init__(self, networks: Sequence[Network], rules: Matching) -> None:
        self._networks, self._rules = networks, rules
        self._limits = Limits(*(float(getattr(rules, name)) for name in Limits._fields))

    def match_pings(self, pings: pa.Table) -> Rows:
        """`pings` are rows of whole vehicles, sorted by vehicle and time."""
        if not (pings.num_rows and self._networks):
            return _all_rejected(pings, "pings")
        atlas, schedule = self._atlas, self._schedule
        fixes, starts_spell, claims, placed = self._placer.place(pings)
        runs = cut_runs(placed, fixes["time_s"], np.roll(starts_spell, -1), atlas.ends, self._limits)
        trips = reported_trips(runs, claims.trip[claims.blocks], atlas.trip_paths)
        verdicts = judge_runs(runs, trips, claims, atlas, self._rules)
        rejected, reasons = rejected_pings(runs, verdicts, claims)
        runs, trips = runs.select(verdicts == KEPT), trips[verdicts == KEPT]

        is_repeat = ~starts_spell & np.r_[False, (np.diff(fixes["x"]) == 0) & (np.diff(fixes["y"]) == 0)]
        progress = progress_of(runs, fixes, starts_spell, is_repeat, atlas.ends, self._limits)
        visits, ahead = find_visits(progress, atlas.stops_m), next_stops(runs, atlas.stops_m)
        lasts = runs.starts[1:] - 1
        anchors = self._anchors(runs.paths, visits, trips, runs.time_s[lasts], (ahead[lasts] - 1).clip(min=0))
        assigned = schedule.assign(anchors, self._rules.max_delay_s)
        firsts = pings.select(["vehicle_id", "event_time"]).take(runs.pings[runs.starts[:-1]])
        trajectories = tables.trajectory_rows(
            atlas,
            runs.paths,
            assigned,
            trajectory_id=self._ids(runs.paths, firsts["vehicle_id"], firsts["event_time"].cast(pa.int64())),
            vehicle_id=firsts["vehicle_id"],
            observed_by="pings",
            start_time=firsts["event_time"],
            end_time=pings["event_time"].take(runs.pings[lasts]),
            start_m=runs.along_m[runs.starts[:-1]],
            end_m=runs.along_m[lasts],
            reports=np.diff(runs.starts),
        )
        owners = Lists(runs.starts, runs.pings).owners
        timed = schedule.timed_rows(assigned["trip"], runs.paths)[owners] + ahead
        matched = MATCHED_PINGS.build(
            **tables.inherited(MATCHED_PINGS, trajectories, owners),
            event_time=pings["event_time"].take(runs.pings),
            along_m=pa.array(runs.along_m),
            offset_m=pa.array(placed.offset_m[runs.pings]),
            next_stop_sequence=schedule.stop_sequences.values[timed],
            is_layover=runs.is_layover,
            is_repeat=is_repeat[runs.pings],
        )
        return self._passed(trajectories, progress, assigned, visits, trajectories["trajectory_id"]) | {
            MATCHED_PINGS: matched,
            REJECTED_ROWS: tables.rejected_rows(pings.take(rejected), reasons, "pings"),
        }

    def match_visits(self, visits: pa.Table) -> Rows:
        """`visits` are rows of whole runs, sorted by key. The agency's times and service dates stand."""
        if not (visits.num_rows and self._networks):
            return _all_rejected(visits, "stop_visits")
        aligned = self._aligner.align(visits)
        progress = progress_of_visits(aligned, self._atlas, self._rules.max_wait_s)
        starts = progress.starts // 2
        first_visits, last_visits = aligned.visits[starts[:-1]], aligned.visits[starts[1:] - 1]
        firsts = visits.take(aligned.rows[starts[:-1]])
        first_stops = first_visits["stop"] - self._atlas.stops_m.starts[aligned.paths]
        anchors = self._anchors(
            aligned.paths, aligned.visits, aligned.reported_trips, first_visits["known_s"], first_stops
        )
        anchors["day"] = firsts["service_date"].cast(pa.int32()).to_numpy()
        assigned = self._schedule.assign(anchors, self._rules.max_delay_s, days_are_known=True)
        trajectories = tables.trajectory_rows(
            self._atlas,
            aligned.paths,
            assigned,
            trajectory_id=self._ids(aligned.paths, firsts["trip_id_performed"], firsts["service_date"]),
            vehicle_id=pc.coalesce(firsts["vehicle_id"], firsts["trip_id_performed"]),
            observed_by="stop_visits",
            start_time=tables.instants_of(np.fmin(first_visits["arrival_s"], first_visits["known_s"])),
            end_time=tables.instants_of(last_visits["known_s"]),
            start_m=self._atlas.stops_m.values[first_visits["stop"]],
            end_m=self._atlas.stops_m.values[last_visits["stop"]],
            reports=np.diff(starts),
        )
        reasons = pa.array(aligned.reasons, pa.string())
        rejected = tables.rejected_rows(visits.filter(reasons.is_valid()), reasons.drop_null(), "stop_visits")
        return self._passed(trajectories, progress, assigned, aligned.visits, firsts["trip_id_performed"]) | {
            MATCHED_PINGS: MATCHED_PINGS.empty(),
            REJECTED_ROWS: rejected,
        }

    def match_to_reported_trips(self, pings: pa.Table) -> pa.Table:
        """Make a row of `trajectories` from each ping that lies on the trip that it reports.

        This is for a live feed's first sight of a bus, which has not yet been seen to drive. `pings` has one
        row for each vehicle, and the vehicle's id serves as the trajectory's.
        """
        fixes, _, claims, placed = self._placer.place(pings)
        rows = np.flatnonzero((placed.path != NONE) & (placed.path == fixes["reported_path"]))
        paths, along_m, stops = placed.path[rows].astype(np.int64), placed.along_m[rows], self._atlas.stops_m
        anchors = np.empty(len(rows), ANCHOR)
        anchors["path"], anchors["reported_trip"] = paths, claims.trip[claims.blocks][rows]
        anchors["time_s"] = fixes["time_s"][rows]
        anchors["day"] = self._schedule.days_of(fixes["time_s"][rows])
        anchors["stop_index"] = [
            np.searchsorted(stops.values[stops.starts[path] + 1 : stops.starts[path + 1]], at_m)
            for path, at_m in zip(paths, along_m, strict=True)
        ]
        vehicles, times = pings["vehicle_id"].take(rows), pings["event_time"].take(rows)
        return tables.trajectory_rows(
            self._atlas,
            paths,
            self._schedule.assign(anchors, self._rules.max_delay_s),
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
    def _atlas(self) -> PathIndex:
        return PathIndex(self._networks)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._atlas)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._atlas)

    @cached_property
    def _placer(self) -> Placer:
        return Placer(self._atlas, self._schedule, self._rules)

    def _anchors(
        self, paths: np.ndarray, visits: np.ndarray, trips: np.ndarray, time_s: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        """Each run's first departure. `time_s` and `stops` stand in for a run that has none."""
        anchors = np.empty(len(paths), ANCHOR)
        anchors["path"], anchors["reported_trip"] = paths, trips
        anchors["time_s"], anchors["stop_index"] = time_s, stops
        departures = np.flatnonzero(~np.isnan(visits["departure_s"]))
        firsts = visits[departures[np.diff(visits["run"][departures], prepend=NONE) != 0]]
        anchors["time_s"][firsts["run"]] = firsts["departure_s"]
        anchors["stop_index"][firsts["run"]] = (
            firsts["stop"] - self._atlas.stops_m.starts[paths[firsts["run"]]]
        )
        anchors["day"] = self._schedule.days_of(anchors["time_s"])
        return anchors

    def _ids(self, paths: np.ndarray, *columns: pa.ChunkedArray) -> list[str]:
        parts = (column.to_pylist() for column in (self._atlas.paths["pattern_id"].take(paths), *columns))
        return [content_id(self._atlas.agency_id, *row) for row in zip(*parts, strict=True)]

    def _passed(
        self,
        trajectories: pa.Table,
        progress: Progress,
        assigned: np.ndarray,
        visits: np.ndarray,
        performed_ids: pa.ChunkedArray,
    ) -> Rows:
        atlas = self._atlas
        traversals = find_traversals(progress, atlas.segment_ends_m, float(self._rules.max_speed_mps))
        return {
            TRAJECTORIES: trajectories,
            TRAVERSALS: tables.traversal_rows(atlas, trajectories, traversals),
            STOP_VISITS: tables.visit_rows(
                atlas, self._schedule, trajectories, progress.paths, assigned, visits, performed_ids
            ),
        }


def _all_rejected(rows: pa.Table, kind: str) -> Rows:
    rejected = tables.rejected_rows(rows, pa.repeat("no_feed_in_force", rows.num_rows), kind)
    return {table: table.empty() for table in _OUTPUTS} | {REJECTED_ROWS: rejected}
