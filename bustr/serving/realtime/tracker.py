"""Where each bus is now, and what the fleet has just driven, by matching its recent pings afresh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in, mark_changes, to_epoch_s
from bustr_transit.features.inputs import TRAVERSAL_COLUMNS
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.model import Network
from schemas.config.matching import Matching
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.tables.observations import PINGS

# By this time after its start, later pings will not change which pattern a trajectory is on.
_SETTLED_S = 900.0
# Longer than nearly any trajectory, so that each is matched from its start.
_MEMORY_S = 3 * 3600.0
# A bad ping or two do not end a trajectory. Off its path for longer, a bus has turned or left service.
_OFF_PATH_S = 60.0
_MOST_CHUNKS = 64
_BY_BUS = [("vehicle_id", "ascending"), ("event_time", "ascending")]
_PING_COLUMNS = ("trajectory_id", "event_time", "along_m", "is_layover", "is_repeat")


@dataclass(frozen=True)
class TrackedBuses:
    """The buses that are on a trajectory now."""

    trajectories: pa.Table  # one for each bus, unless it is silent or out of service
    pings: pa.Table  # of those trajectories, with their places along the path
    latest_pings: pa.Table  # each bus's newest row of `pings`


class Tracker:
    """Keeps the fleet's recent pings, and matches them again whenever it is asked.

    Give it networks to `use` before asking it to `locate`.
    """

    def __init__(self, rules: Matching) -> None:
        self._rules = rules
        self._pings = PINGS.empty()
        self.visits = STOP_VISITS.empty()  # that the latest matching found
        self._settled = self._unsettled = TRAVERSALS.empty().select(TRAVERSAL_COLUMNS)

    def use(self, networks: Sequence[Network]) -> None:
        """Match against these networks from now on."""
        self._matcher = Matcher(networks, self._rules)

    @property
    def traversals(self) -> pa.Table:
        """The segments that the buses have driven since tracking began, as rows of `traversals`."""
        return pa.concat_tables([self._settled, self._unsettled])

    def add(self, pings: pa.Table) -> None:
        """Take in new rows of `pings`."""
        self._pings = pa.concat_tables([self._pings, pings])

    def forget(self, unwanted: pc.Expression) -> None:
        """Drop the settled traversals that fit a condition."""
        self._settled = self._settled.filter(~unwanted)

    def locate(self, now_s: float) -> TrackedBuses:
        """Match the pings known by `now_s`, and find the trajectory that each bus is on."""
        pings = self._pings.sort_by(_BY_BUS)
        time_s = to_epoch_s(pings["event_time"])
        if pings.num_rows:
            is_new = mark_changes(pings["vehicle_id"]) | (np.diff(time_s, prepend=0) > 0)
            pings = pings.filter(is_new & (time_s <= now_s) & (time_s >= now_s - _MEMORY_S))
        rows = self._matcher.match_pings(pings)
        trajectories, matched, self.visits = rows[TRAJECTORIES], rows[MATCHED_PINGS], rows[STOP_VISITS]
        self._settle(pings, trajectories, rows[TRAVERSALS].select(TRAVERSAL_COLUMNS), now_s)
        if not pings.num_rows:
            return TrackedBuses(trajectories, matched.select(_PING_COLUMNS), pings)

        latest = pings.filter(np.roll(mark_changes(pings["vehicle_id"]), -1))
        latest = latest.filter(to_epoch_s(latest["event_time"]) >= now_s - self._rules.max_gap_s)
        heard_s = np.r_[to_epoch_s(latest["event_time"]), np.inf][
            index_in(trajectories["vehicle_id"], latest["vehicle_id"])
        ]
        trajectories = trajectories.filter(to_epoch_s(trajectories["end_time"]) >= heard_s - _OFF_PATH_S)
        trajectories = (
            trajectories.filter(np.roll(mark_changes(trajectories["vehicle_id"]), -1))
            if trajectories.num_rows
            else trajectories
        )
        matched = matched.select(_PING_COLUMNS).filter(
            pc.field("trajectory_id").isin(trajectories["trajectory_id"].unique())
        )
        unproven = latest.filter(index_in(latest["vehicle_id"], trajectories["vehicle_id"]) < 0)
        unproven = unproven.filter(pc.field("trip_id").is_valid() | pc.field("start_time_s").is_valid())
        if not unproven.num_rows:
            return TrackedBuses(trajectories, matched, latest)
        placed = self._place_on_reported_trips(unproven)
        return TrackedBuses(
            pa.concat_tables([trajectories, placed.trajectories]),
            pa.concat_tables([matched, placed.pings]),
            latest,
        )

    def _settle(self, pings: pa.Table, trajectories: pa.Table, traversals: pa.Table, now_s: float) -> None:
        """Keep each bus's pings from its last settled trajectory on, and only the traversals before that."""
        vehicles, start_s = pc.unique(pings["vehicle_id"]), to_epoch_s(trajectories["start_time"])
        from_s = np.full(len(vehicles), now_s - _MEMORY_S + _SETTLED_S)
        # A trip id that stays on for a second lap is seen to be stale only while the first lap is in view.
        named_since_s, vehicle = np.full(len(vehicles), now_s), index_in(trajectories["vehicle_id"], vehicles)
        if pings.num_rows:
            trip_ids = pings["trip_id"].fill_null("")
            changes = np.flatnonzero(mark_changes(pings["vehicle_id"]) | mark_changes(trip_ids))
            since_s = np.where(pings["trip_id"].is_valid(), to_epoch_s(pings["event_time"]), now_s)
            named_since_s[index_in(pings["vehicle_id"].take(changes), vehicles)] = since_s[changes]
        is_settled = start_s <= np.minimum(now_s - _SETTLED_S, named_since_s[vehicle] + _SETTLED_S)
        np.maximum.at(from_s, vehicle[is_settled], start_s[is_settled])
        self._pings = pings.filter(
            to_epoch_s(pings["event_time"]) >= from_s[index_in(pings["vehicle_id"], vehicles)]
        )
        is_final = to_epoch_s(traversals["enter_time"]) < from_s[index_in(traversals["vehicle_id"], vehicles)]
        if is_final.any():
            self._settled = pa.concat_tables([self._settled, traversals.filter(is_final)])
        if self._settled["segment_id"].num_chunks > _MOST_CHUNKS:
            self._settled = self._settled.combine_chunks()
        self._unsettled = traversals.filter(~is_final)

    def _place_on_reported_trips(self, pings: pa.Table) -> TrackedBuses:
        """Put each bus on the trip that it names, if it is near that trip's path.

        This is for buses that have not yet been seen to drive, as none has in a first message.
        """
        trajectories = self._matcher.match_to_reported_trips(pings)
        placed = trajectories.select(["trajectory_id", "start_time", "start_m"]).columns
        no = np.zeros(trajectories.num_rows, bool)
        return TrackedBuses(trajectories, pa.table([*placed, no, no], _PING_COLUMNS), pings)
