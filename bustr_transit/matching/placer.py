"""Puts each ping on a path, or on none."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import mark_changes, to_epoch_s
from bustr_transit.matching.detours import mark_detours
from bustr_transit.matching.grid import PING, build_grid, find_cells
from bustr_transit.matching.reported_ids import ReportedIds, resolve_reported_ids
from bustr_transit.matching.schedule import Schedule
from bustr_transit.matching.viterbi import Placement, SearchInputs, place_pings
from bustr_transit.matching.weights import weigh_pings
from schemas.config.matching import Matching


class PlacedPings(NamedTuple):
    """Every ping of a batch in its input order, with what it reported and where it was put."""

    pings: np.ndarray  # of PING
    starts_trace: np.ndarray  # it is its vehicle's first ping, or follows a long silence
    reported_ids: ReportedIds
    placement: Placement


class Placer:
    """Holds an agency's grid, and runs the Viterbi search on batches of its pings."""

    def __init__(self, schedule: Schedule, rules: Matching) -> None:
        self._index, self._schedule = schedule.index, schedule
        self.grid = build_grid(self._index, rules.max_offset_m)
        self._rules = rules

    def place(self, rows: pa.Table) -> PlacedPings:
        """Place rows of `pings`, which are sorted by vehicle and time."""
        time_s = to_epoch_s(rows["event_time"])
        starts_trace = mark_changes(rows["vehicle_id"]) | (
            np.diff(time_s, prepend=0) > self._rules.max_wait_s
        )
        reported = resolve_reported_ids(rows, time_s, starts_trace, self._schedule)
        x, y = self._index.plane.to_metres(rows["latitude"], rows["longitude"]).T

        pings = np.zeros(rows.num_rows, PING)
        pings["time_s"], pings["x"], pings["y"] = time_s, x, y
        pings["cell"] = find_cells(self.grid.cells, x, y)
        pings["first_path"] = reported.first.take(reported.groups)
        pings["end_path"] = reported.end.take(reported.groups)
        pings["reported_path"] = reported.path.take(reported.groups)
        pings["trip"] = reported.trip.take(reported.groups)
        pings["other_first_path"], pings["other_end_path"] = reported.other_first, reported.other_end
        return PlacedPings(pings, starts_trace, reported, self.place_records(pings, starts_trace))

    def place_records(self, pings: np.ndarray, starts_trace: np.ndarray) -> Placement:
        """Place an array of PING that has its times, positions and allowed paths, and fill in the rest."""
        rules, trace_starts = self._rules, np.append(np.flatnonzero(starts_trace), len(pings))
        pings["hour"], in_service = self._schedule.find_paths_in_service(pings["time_s"])
        weigh_pings(pings, trace_starts)
        limits = float(rules.max_speed_mps), float(rules.max_wait_s), float(rules.min_layover_s)
        inputs = SearchInputs(self.grid, self._index.terminals, in_service, *limits)
        placement = place_pings(pings, trace_starts, inputs)
        mark_detours(pings, placement, self.grid)
        return placement
