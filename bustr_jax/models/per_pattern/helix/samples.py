"""Positions of buses, and from them a sample each time that a bus crosses a segment."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_transit.arrow import group_bounds, index_in, to_epoch_s


class BusPositions(NamedTuple):
    """Where along the pattern buses were, and when that was known. In order of trajectory, then time."""

    trajectory: np.ndarray
    time_s: np.ndarray
    along_m: np.ndarray
    known_s: np.ndarray

    def take(self, rows: np.ndarray) -> "BusPositions":
        """Select some of the positions."""
        return BusPositions(*(column[rows] for column in self))


class Samples(NamedTuple):
    """Crossings of a segment by a bus. In order of segment, then of when they were known."""

    segment: np.ndarray
    enter_s: np.ndarray
    centre_s: np.ndarray
    duration_s: np.ndarray
    known_s: np.ndarray

    def take(self, rows: np.ndarray) -> "Samples":
        """Select some of the samples."""
        return Samples(*(column[rows] for column in self))


def find_positions(visits: VisitGrid, pings: pa.Table, stops_m: np.ndarray) -> BusPositions:
    """Collect each trajectory's positions from its `matched_pings` and its stop visits.

    They are its fresh pings between the terminals, its departure from the first stop and its arrival at the
    last. A trajectory without pings has all its stop visits instead.
    """
    pings = pings.filter(~pc.field("is_layover") & ~pc.field("is_repeat"))
    trajectory, along_m = index_in(pings["trajectory_id"], visits.trajectory_ids), pings["along_m"].to_numpy()
    time_s = to_epoch_s(pings["event_time"])
    is_between_terminals = (trajectory >= 0) & (stops_m[0] < along_m) & (along_m < stops_m[-1])
    found = [BusPositions(trajectory, time_s, along_m, time_s).take(is_between_terminals)]

    has_no_pings = ~np.isin(np.arange(len(visits.known_s)), trajectory)[:, None]
    stops = np.arange(len(stops_m))
    is_first, is_last = stops == 0, stops == stops[-1]
    arrives, leaves = ~is_first & (has_no_pings | is_last), ~is_last & (has_no_pings | is_first)
    for visit_s, is_wanted in ((visits.arrival_s, arrives), (visits.departure_s, leaves)):
        trajectory, stop = wanted = np.nonzero(is_wanted & np.isfinite(visit_s))
        found.append(BusPositions(trajectory, visit_s[wanted], stops_m[stop], visits.known_s[wanted]))
    positions = BusPositions(*map(np.concatenate, zip(*found, strict=True)))
    return positions.take(np.lexsort((positions.along_m, positions.time_s, positions.trajectory)))


def find_samples(positions: BusPositions, bounds_m: np.ndarray) -> Samples:
    """Interpolate when each bus entered, half crossed and left each segment.

    A sample is known with the first position beyond its segment.
    """
    # The segments' bounds and centres in turn: bounds of [0, 100, 200] give [0, 50, 100, 150, 200].
    marks_m = np.interp(np.arange(2 * len(bounds_m) - 1) / 2, np.arange(len(bounds_m)), bounds_m)
    starts = group_bounds(positions.trajectory, positions.trajectory.max(initial=-1) + 1)
    passed_s, known_s = np.full((2, len(starts) - 1, len(marks_m)), np.nan)
    for trajectory in np.flatnonzero(np.diff(starts) > 1):
        rows = slice(starts[trajectory], starts[trajectory + 1])
        along_m, time_s = np.maximum.accumulate(positions.along_m[rows]), positions.time_s[rows]
        within = (along_m[0] <= marks_m) & (marks_m <= along_m[-1])
        after = np.maximum(np.searchsorted(along_m, marks_m[within]), 1)
        share = (marks_m[within] - along_m[after - 1]) / np.maximum(along_m[after] - along_m[after - 1], 1e-9)
        passed_s[trajectory, within] = time_s[after - 1] + share * (time_s[after] - time_s[after - 1])
        known_s[trajectory, within] = np.maximum.accumulate(positions.known_s[rows])[after]
    enter_s, centre_s, leave_s = passed_s[:, :-1:2], passed_s[:, 1::2], passed_s[:, 2::2]
    crossed = np.nonzero(leave_s > enter_s)
    columns = (enter_s, centre_s, leave_s - enter_s, known_s[:, 2::2])
    samples = Samples(crossed[1], *(column[crossed] for column in columns))
    return samples.take(np.lexsort((samples.known_s, samples.segment)))
