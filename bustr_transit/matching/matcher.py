"""Turns an agency's pings or reported stop visits into trajectories, stop visits and traversals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.geometry import Plane
from bustr_transit.matching import tables
from bustr_transit.matching.alignment import Aligner, progress_of_visits
from bustr_transit.matching.atlas import NONE, Atlas, Lists
from bustr_transit.matching.claims import Claims, changes, read_claims
from bustr_transit.matching.grid import Grid, build_grid, locate
from bustr_transit.matching.progress import Progress, find_traversals, find_visits, progress_of
from bustr_transit.matching.runs import Limits, Runs, cut_runs, next_stops, reported_trips
from bustr_transit.matching.schedule import ANCHOR, Schedule
from bustr_transit.matching.viterbi import FIX, Placement, path_ends, place_pings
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
        starts_vehicle = changes(pings["vehicle_id"])
        fixes, claims, placed = self._place(pings, starts_vehicle)
        runs, is_parked = cut_runs(placed, fixes, np.roll(starts_vehicle, -1), atlas.stops_m, self._limits)
        is_repeat = ~starts_vehicle & np.r_[False, (np.diff(fixes["x"]) == 0) & (np.diff(fixes["y"]) == 0)]
        progress = progress_of(runs, is_repeat)
        visits, ahead = find_visits(progress, atlas.stops_m), next_stops(runs, atlas.stops_m)

        lasts = runs.starts[1:] - 1
        trips = reported_trips(runs, claims.trip[claims.blocks], atlas.trip_paths)
        anchors = self._anchors(runs.paths, visits, trips, runs.time_s[lasts], (ahead[lasts] - 1).clip(min=0))
        assigned = schedule.assign(anchors, self._rules.max_delay_s)
        firsts = pings.select(["vehicle_id", "event_time"]).take(runs.pings[runs.starts[:-1]])
        trajectories = tables.trajectory_rows(
            atlas,
            progress,
            assigned,
            trajectory_id=self._ids(runs.paths, firsts["vehicle_id"], firsts["event_time"].cast(pa.int64())),
            vehicle_id=firsts["vehicle_id"],
            observed_by="pings",
            start_time=firsts["event_time"],
            end_time=pings["event_time"].take(runs.pings[lasts]),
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
            REJECTED_ROWS: _rejected_pings(pings, runs, claims, placed, is_parked),
        }

    def match_visits(self, visits: pa.Table) -> Rows:
        """`visits` are rows of whole runs, sorted by their key. The agency's times and service dates stand."""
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
            progress,
            assigned,
            trajectory_id=self._ids(aligned.paths, firsts["trip_id_performed"], firsts["service_date"]),
            vehicle_id=pc.coalesce(firsts["vehicle_id"], firsts["trip_id_performed"]),
            observed_by="stop_visits",
            start_time=tables.instants_of(np.fmin(first_visits["arrival_s"], first_visits["known_s"])),
            end_time=tables.instants_of(last_visits["known_s"]),
            reports=np.diff(starts),
        )
        reasons = pa.array(aligned.reasons, pa.string())
        rejected = tables.rejected_rows(visits.filter(reasons.is_valid()), reasons.drop_null(), "stop_visits")
        return self._passed(trajectories, progress, assigned, aligned.visits, firsts["trip_id_performed"]) | {
            MATCHED_PINGS: MATCHED_PINGS.empty(),
            REJECTED_ROWS: rejected,
        }

    @cached_property
    def _atlas(self) -> Atlas:
        return Atlas(self._networks)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._atlas)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._atlas)

    @cached_property
    def _plane(self) -> Plane:
        return Plane.around(
            *(Lists.of(self._atlas.paths[name]).values for name in ("latitudes", "longitudes"))
        )

    @cached_property
    def _grid(self) -> Grid:
        return build_grid(self._atlas, self._plane, self._rules.max_offset_m)

    def _place(self, pings: pa.Table, starts_vehicle: np.ndarray) -> tuple[np.ndarray, Claims, Placement]:
        time_s = tables.seconds_of(pings["event_time"])
        starts_spell = starts_vehicle | (np.diff(time_s, prepend=0) > self._limits.max_wait_s)
        claims = read_claims(pings, time_s, starts_spell, self._atlas, self._schedule)
        x, y = self._plane.to_metres(pings["latitude"].to_numpy(), pings["longitude"].to_numpy()).T
        fixes = np.empty(pings.num_rows, FIX)
        fixes["time_s"], fixes["x"], fixes["y"], fixes["cell"] = time_s, x, y, locate(self._grid.cells, x, y)
        fixes["first_path"], fixes["end_path"] = claims.first[claims.blocks], claims.end[claims.blocks]
        fixes["reported_path"] = claims.path[claims.blocks]
        spell_starts = np.append(np.flatnonzero(starts_spell), len(fixes))
        limits, ends = self._limits, path_ends(self._atlas)
        placed = place_pings(fixes, spell_starts, self._grid, ends, limits.max_speed_mps, limits.max_wait_s)
        return fixes, claims, placed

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
        traversals = find_traversals(progress, atlas.segment_ends_m, self._limits.max_speed_mps)
        return {
            TRAJECTORIES: trajectories,
            TRAVERSALS: tables.traversal_rows(atlas, trajectories, traversals),
            STOP_VISITS: tables.visit_rows(
                atlas, self._schedule, trajectories, progress.paths, assigned, visits, performed_ids
            ),
        }


def _rejected_pings(
    pings: pa.Table, runs: Runs, claims: Claims, placed: Placement, is_parked: np.ndarray
) -> pa.Table:
    is_rejected = np.ones(pings.num_rows, np.bool_)
    is_rejected[runs.pings] = False
    rows = np.flatnonzero(is_rejected)
    outcomes = np.select([placed.path[rows] == NONE, is_parked[rows]], [0, 1], 2)
    reasons = pa.array(["off_route", "parked", "too_short"]).take(outcomes)
    return tables.rejected_rows(
        pings.take(rows), pc.coalesce(claims.refusal.take(claims.blocks[rows]), reasons), "pings"
    )


def _all_rejected(rows: pa.Table, kind: str) -> Rows:
    rejected = tables.rejected_rows(rows, pa.repeat("no_feed_in_force", rows.num_rows), kind)
    return {table: table.empty() for table in _OUTPUTS} | {REJECTED_ROWS: rejected}
