"""Sightings of buses, and from them a sample each time that a bus crosses a segment."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_transit.arrow import group_bounds, index_in, to_epoch_s


class Sightings(NamedTuple):
    """In order of run, then time."""

    run: np.ndarray
    time_s: np.ndarray
    along_m: np.ndarray
    known_s: np.ndarray

    def take(self, rows: np.ndarray) -> "Sightings":
        return Sightings(*(column[rows] for column in self))


class Samples(NamedTuple):
    """In order of segment, then of when they were known."""

    segment: np.ndarray
    enter_s: np.ndarray
    centre_s: np.ndarray
    duration_s: np.ndarray
    known_s: np.ndarray

    def take(self, rows: np.ndarray) -> "Samples":
        return Samples(*(column[rows] for column in self))


def find_sightings(runs: VisitGrid, pings: pa.Table, stops_m: np.ndarray) -> Sightings:
    """A run's fresh pings between the terminals, where its stop visits say when it left and arrived.

    A run without pings has all its stop visits instead.
    """
    pings = pings.filter(~pc.field("is_layover") & ~pc.field("is_repeat"))
    run, along_m = index_in(pings["trajectory_id"], runs.trajectory_ids), pings["along_m"].to_numpy()
    time_s = to_epoch_s(pings["event_time"])
    found = [
        Sightings(run, time_s, along_m, time_s).take(
            (run >= 0) & (stops_m[0] < along_m) & (along_m < stops_m[-1])
        )
    ]
    is_unpinged = ~np.isin(np.arange(len(runs.known_s)), run)[:, None]
    at = np.arange(len(stops_m))
    arrives, leaves = (at > 0) & (is_unpinged | (at == at[-1])), (at < at[-1]) & (is_unpinged | (at == 0))
    for visit_s, is_wanted in ((runs.arrival_s, arrives), (runs.departure_s, leaves)):
        run, stop = np.nonzero(is_wanted & np.isfinite(visit_s))
        found.append(Sightings(run, visit_s[run, stop], stops_m[stop], runs.known_s[run, stop]))
    sightings = Sightings(*map(np.concatenate, zip(*found, strict=True)))
    return sightings.take(np.lexsort((sightings.along_m, sightings.time_s, sightings.run)))


def find_samples(sightings: Sightings, bounds_m: np.ndarray) -> Samples:
    """Positions are interpolated, so a sample is known with the first sighting beyond its segment."""
    marks_m = np.interp(
        np.arange(2 * len(bounds_m) - 1) / 2, np.arange(len(bounds_m)), bounds_m
    )  # and centres
    starts = group_bounds(sightings.run, sightings.run.max(initial=-1) + 1)
    passed_s, known_s = np.full((2, len(starts) - 1, len(marks_m)), np.nan)
    for run in np.flatnonzero(np.diff(starts) > 1):
        rows = slice(starts[run], starts[run + 1])
        along_m, time_s = np.maximum.accumulate(sightings.along_m[rows]), sightings.time_s[rows]
        within = (along_m[0] <= marks_m) & (marks_m <= along_m[-1])
        after = np.maximum(np.searchsorted(along_m, marks_m[within]), 1)
        share = (marks_m[within] - along_m[after - 1]) / np.maximum(along_m[after] - along_m[after - 1], 1e-9)
        passed_s[run, within] = time_s[after - 1] + share * (time_s[after] - time_s[after - 1])
        known_s[run, within] = np.maximum.accumulate(sightings.known_s[rows])[after]
    enter_s, centre_s, leave_s = passed_s[:, :-1:2], passed_s[:, 1::2], passed_s[:, 2::2]
    crossed = np.nonzero(leave_s > enter_s)
    columns = (enter_s, centre_s, leave_s - enter_s, known_s[:, 2::2])
    samples = Samples(crossed[1], *(column[crossed] for column in columns))
    return samples.take(np.lexsort((samples.known_s, samples.segment)))
