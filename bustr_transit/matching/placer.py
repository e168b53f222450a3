"""Puts each ping on a path, or on none."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.matching.grid import FIX, build_grid, locate
from bustr_transit.matching.path_index import PathIndex
from bustr_transit.matching.reported_ids import Claims, changes, read_claims
from bustr_transit.matching.schedule import Schedule
from bustr_transit.matching.tables import seconds_of
from bustr_transit.matching.viterbi import Model, Placement, place_pings
from schemas.config.matching import Matching


class Placed(NamedTuple):
    fixes: np.ndarray
    starts_spell: np.ndarray  # it is its vehicle's first ping, or follows a long silence
    claims: Claims
    placement: Placement


class Placer:
    def __init__(self, atlas: PathIndex, schedule: Schedule, rules: Matching) -> None:
        self._atlas, self._schedule = atlas, schedule
        self._grid = build_grid(atlas, rules.max_offset_m)
        self._max_speed_mps, self._max_wait_s = float(rules.max_speed_mps), float(rules.max_wait_s)

    def place(self, pings: pa.Table) -> Placed:
        time_s = seconds_of(pings["event_time"])
        starts_spell = changes(pings["vehicle_id"]) | (np.diff(time_s, prepend=0) > self._max_wait_s)
        claims = read_claims(pings, time_s, starts_spell, self._atlas, self._schedule)
        x, y = self._atlas.plane.to_metres(pings["latitude"], pings["longitude"]).T

        fixes = np.empty(pings.num_rows, FIX)
        fixes["time_s"], fixes["x"], fixes["y"], fixes["cell"] = time_s, x, y, locate(self._grid.cells, x, y)
        fixes["first_path"], fixes["end_path"] = (
            claims.first.take(claims.blocks),
            claims.end.take(claims.blocks),
        )
        fixes["reported_path"] = claims.path.take(claims.blocks)
        fixes["trip"] = claims.trip.take(claims.blocks)
        fixes["hour"], in_service = self._schedule.in_service(time_s)
        model = Model(self._grid, self._atlas.ends, in_service, self._max_speed_mps, self._max_wait_s)
        spell_starts = np.append(np.flatnonzero(starts_spell), len(fixes))
        return Placed(fixes, starts_spell, claims, place_pings(fixes, spell_starts, model))
