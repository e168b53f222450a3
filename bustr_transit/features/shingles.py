"""Cut trajectories into training examples, by the rules in section 3 of the BusTr paper."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit

from bustr_transit.arrow import to_timestamps
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.reports import TimedPositions
from bustr_transit.rejections import rejections
from schemas.config.features import ShingleRules
from schemas.ids import content_id
from schemas.table import Rows
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.shingles import SHINGLES

_BATCH = 4000  # shingles described at once: their quanta stay within the processor's cache


class Outcome(IntEnum):
    """What became of a report as the start of a shingle."""

    KEPT = 0
    LAYOVER = 1
    NEAR_TERMINAL = 2
    NEAR_STOP = 3
    REPEATED_POSITION = 4
    TOO_SOON_AFTER_THE_LAST = 5
    TOO_LITTLE_ROUTE_LEFT = 6
    GAP_BETWEEN_REPORTS = 7
    UNLIKELY_SPEED = 8


def shingles_of(reports: TimedPositions, conditions: FeatureBuilder, rules: ShingleRules) -> Iterator[Rows]:
    """The shingles of one agency's service day, the outliers among them, and a count of each outcome."""
    outcome, ends = cut(reports, rules)
    kept = np.flatnonzero(outcome == Outcome.KEPT)
    for at in range(0, len(kept), _BATCH):
        starts = kept[at : at + _BATCH]
        features = conditions.build(reports.stretches(starts, reports.along_m[ends[starts]]))
        labels = _labels(reports, starts, ends[starts])
        yield {SHINGLES: SHINGLES.build(**{n: t[n] for t in (labels, features) for n in t.column_names})}

    day = {
        "agency_id": reports.layout.network.feed.agency_id,
        "week": reports.trajectories["week"][0].as_py(),
    }
    names = pa.array([member.name.lower() for member in Outcome])
    outliers = np.flatnonzero(outcome >= Outcome.GAP_BETWEEN_REPORTS)
    found, counts = np.unique(outcome[~reports.is_arrival], return_counts=True)
    yield {
        REJECTED_ROWS: rejections(
            _labels(reports, outliers, ends[outliers]),
            **day,
            stage="features",
            source="trajectories",
            reason=names.take(outcome[outliers]),
            input="shingle_starts",
        ),
        FUNNEL: FUNNEL.build(
            **day, stage="features", input="shingle_starts", outcome=names.take(found), rows=counts
        ),
    }


def cut(reports: TimedPositions, rules: ShingleRules) -> tuple[np.ndarray, np.ndarray]:
    """For each report: its `Outcome` as a start, and the report at which its shingle ends."""
    at_a_stop = reports.is_arrival | reports.is_departure
    unfit = np.where(at_a_stop, Outcome.KEPT, _unfit_pings(reports, rules))
    apart = np.r_[
        False, np.diff(reports.time_s) > np.where(at_a_stop[1:], rules.max_visit_gap_s, rules.max_gap_s)
    ]
    apart[1:] |= np.diff(reports.along_m) > np.where(at_a_stop[1:], rules.max_visit_gap_m, rules.max_gap_m)
    return _cut(
        reports.bounds,
        reports.time_s,
        reports.along_m,
        np.where(reports.is_arrival, Outcome.NEAR_STOP, unfit),
        (unfit == Outcome.KEPT) & ~reports.is_departure,
        np.cumsum(apart | reports.is_layover),
        _least_lengths_m(reports.trajectories["trajectory_id"], rules),
        rules.start_spacing_s,
        np.array(rules.speed_range_kmh) / 3.6,
    )


def _unfit_pings(reports: TimedPositions, rules: ShingleRules) -> np.ndarray:
    layout, place = reports.layout, (reports.pattern, reports.along_m)
    return np.select(
        [
            reports.is_layover,
            layout.distance_to_terminal_m(*place) < rules.terminal_clearance_m,
            layout.distance_to_stop_m(*place) < rules.stop_clearance_m,
            reports.is_repeat,
        ],
        [Outcome.LAYOVER, Outcome.NEAR_TERMINAL, Outcome.NEAR_STOP, Outcome.REPEATED_POSITION],
        Outcome.KEPT,
    )


def _least_lengths_m(trajectory_ids: pa.ChunkedArray, rules: ShingleRules) -> np.ndarray:
    """Drawn from each trajectory's id, so no rerun or partitioning changes them."""
    uniform = np.array([int(content_id("shingle", name), 16) / 16**15 for name in trajectory_ids.to_pylist()])
    low, high = rules.min_length_m
    return low + uniform * (high - low)


@njit(cache=True)
def _cut(
    bounds: np.ndarray,
    time_s: np.ndarray,
    along_m: np.ndarray,
    outcome: np.ndarray,
    can_end: np.ndarray,
    breaks_so_far: np.ndarray,
    least_m: np.ndarray,
    spacing_s: float,
    speed_range_mps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    ends = np.full(len(time_s), -1)
    for run in range(len(least_m)):
        end, last_start_s = bounds[run], -np.inf
        for start in range(bounds[run], bounds[run + 1]):
            if outcome[start] != Outcome.KEPT.value:
                continue
            while end < bounds[run + 1] and not (
                can_end[end] and along_m[end] - along_m[start] >= least_m[run]
            ):
                end += 1
            if end == bounds[run + 1]:
                outcome[start] = Outcome.TOO_LITTLE_ROUTE_LEFT.value
            elif time_s[start] - last_start_s < spacing_s:
                outcome[start] = Outcome.TOO_SOON_AFTER_THE_LAST.value
            else:
                ends[start], last_start_s = end, time_s[start]
                length_m, duration_s = along_m[end] - along_m[start], time_s[end] - time_s[start]
                if breaks_so_far[end] > breaks_so_far[start]:
                    outcome[start] = Outcome.GAP_BETWEEN_REPORTS.value
                elif not speed_range_mps[0] * duration_s <= length_m <= speed_range_mps[1] * duration_s:
                    outcome[start] = Outcome.UNLIKELY_SPEED.value
    return outcome, ends


def _labels(reports: TimedPositions, starts: np.ndarray, ends: np.ndarray) -> pa.Table:
    run = reports.trajectory[starts]
    labels = reports.trajectories.select(["week", "service_date", "trajectory_id"]).take(run)
    number = pa.array(starts - reports.bounds[run]).cast(pa.string())
    return pa.table(
        {
            **{name: labels[name] for name in labels.column_names},
            "shingle_id": pc.binary_join_element_wise(labels["trajectory_id"], number, "-"),
            "start_time": to_timestamps(reports.time_s[starts]),
            "duration_s": reports.time_s[ends] - reports.time_s[starts],
            "length_m": reports.along_m[ends] - reports.along_m[starts],
        }
    )
