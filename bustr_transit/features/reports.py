"""Trajectories as timed positions, whether they come from pings or from stop visits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numba import njit

from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.stretches import PROGRESS_M, Progress, Stretches


@dataclass(frozen=True)
class TimedPositions:
    """One element per report, by trajectory and then by time."""

    layout: QuantumIndex
    trajectories: pa.Table
    trajectory: np.ndarray  # row of `trajectories`
    time_s: np.ndarray
    along_m: np.ndarray
    is_layover: np.ndarray
    is_repeat: np.ndarray
    is_departure: np.ndarray
    is_arrival: np.ndarray

    @classmethod
    def of(
        cls, layout: QuantumIndex, trajectories: pa.Table, pings: pa.Table, visits: pa.Table
    ) -> "TimedPositions":
        """Takes rows of `matched_pings`, and of `stop_visits` for the runs that have no pings."""
        trajectories = trajectories.sort_by("trajectory_id")
        parts = ((pings, "event_time"), (visits, "actual_arrival_time"), (visits, "actual_departure_time"))
        kind = np.repeat(np.arange(3), [len(rows) for rows, _ in parts])
        trajectory = np.concatenate(
            [index_in(rows["trajectory_id"], trajectories["trajectory_id"]) for rows, _ in parts]
        )
        time_s = np.concatenate([to_epoch_s(rows[column]) for rows, column in parts])
        along_m = np.concatenate([rows["along_m"].to_numpy() for rows, _ in parts])
        order = np.lexsort((kind, along_m, time_s, trajectory))
        order = order[(trajectory[order] >= 0) & ~np.isnan(time_s[order])]
        is_layover, is_repeat = (
            np.r_[pings[name].to_numpy(), np.zeros(2 * len(visits), bool)][order]
            for name in ("is_layover", "is_repeat")
        )
        kind = kind[order]
        return cls(
            layout,
            trajectories,
            trajectory[order],
            time_s[order],
            along_m[order],
            is_layover,
            is_repeat,
            kind == 2,
            kind == 1,
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        return group_bounds(self.trajectory, len(self.trajectories))

    @cached_property
    def pattern(self) -> np.ndarray:
        return index_in(self.trajectories["pattern_id"], self.layout.pattern_ids)[self.trajectory]

    def stretches(self, starts: np.ndarray, end_m: np.ndarray) -> Stretches:
        """From the reports numbered `starts`, with what each bus had done until then."""
        trajectory, start_m, start_s = self.trajectory[starts], self.along_m[starts], self.time_s[starts]
        earlier, previous = self._looking_back[:, starts]
        elapsed_s = np.where(start_s > self.time_s[previous], start_s - self.time_s[previous], np.nan)
        progress = Progress(
            vehicle_id=self.trajectories["vehicle_id"].take(trajectory),
            run_start_s=self.time_s[self.bounds[trajectory]],
            earlier_m=self.along_m[earlier],
            earlier_s=self.time_s[earlier],
            speed_mps=(start_m - self.along_m[previous]) / elapsed_s,
            delay_s=start_s - self._due_s[starts],
        )
        return Stretches(self.pattern[starts], start_m, end_m, start_s, progress)

    @cached_property
    def _looking_back(self) -> np.ndarray:
        return _look_back(self.trajectory, self.along_m, self.is_layover, self.is_repeat, self.is_departure)

    @cached_property
    def _due_s(self) -> np.ndarray:
        """When the timetable has the bus at each report's position."""
        due_s = np.full(len(self.time_s), np.nan)
        trips = self.layout.network.feed.trips
        trip_rows = index_in(self.trajectories["trip_id"], trips["trip_id"])
        origins_s = to_epoch_s(self.trajectories["schedule_origin_time"])
        for run in np.flatnonzero((trip_rows >= 0) & (np.diff(self.bounds) > 0)):
            reports = slice(self.bounds[run], self.bounds[run + 1])
            stops_m = self.layout.stops_along_m[self.pattern[reports.start]]
            departures_s = trips["departures_s"][trip_rows[run]].values.to_numpy()
            due_s[reports] = origins_s[run] + np.interp(self.along_m[reports], stops_m, departures_s)
        return due_s


@njit(cache=True)
def _look_back(
    trajectory: np.ndarray,
    along_m: np.ndarray,
    is_layover: np.ndarray,
    is_repeat: np.ndarray,
    is_departure: np.ndarray,
) -> np.ndarray:
    """Two rows: the first report since the layover within `PROGRESS_M`, and the last fresh one before."""
    found = np.empty((2, len(trajectory)), np.int64)
    earlier = fresh = 0
    for i in range(len(trajectory)):
        if i == 0 or trajectory[i] != trajectory[i - 1] or is_layover[i]:
            earlier = fresh = i
        while earlier < fresh and along_m[i] - along_m[earlier] > PROGRESS_M:
            earlier += 1
        found[0, i], found[1, i] = earlier, fresh
        at_a_stop = i + 1 < len(trajectory) and is_departure[i + 1] and along_m[i + 1] == along_m[i]
        if not is_repeat[i] and not at_a_stop:
            fresh = i
    return found
