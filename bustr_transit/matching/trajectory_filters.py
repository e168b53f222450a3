"""Which trajectories are a bus in service, and why every other ping is rejected."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.reported_ids import ReportedIds
from bustr_transit.matching.trajectories import TrajectoryPings
from schemas.config.matching import Matching

# A code is a row of _REASONS.
KEPT, _OFF_ROUTE, _PARKED, _TOO_SHORT, _FALSE_START, _OUT_OF_SERVICE = range(6)
_REASONS = pa.array([None, "off_route", "parked", "too_short", "false_start", "out_of_service"])

# A drive round the block to a layover bay is no longer than this, nor than this share of the pattern.
_FALSE_START_M, _FALSE_START_SHARE = 1500.0, 0.25
# A trajectory over this much of its pattern is in service, whatever trip id was left on.
_WHOLE_SHARE = 0.8


def classify_trajectories(
    trajectories: TrajectoryPings, trips: np.ndarray, reported: ReportedIds, index: PathIndex, rules: Matching
) -> np.ndarray:
    """Give each trajectory a code: KEPT, or why it is rejected.

    `trips` has the trip of its own pattern that each reported, or NONE.
    """
    paths, terminals = trajectories.paths, index.terminals[trajectories.paths]
    length_m = terminals["last_stop_m"] - terminals["first_stop_m"]
    start_m = trajectories.along_m[trajectories.firsts]
    advance_m = trajectories.along_m[trajectories.lasts] - start_m
    has_moved = (advance_m > 0) & (advance_m >= np.minimum(rules.min_run_m, length_m / 2))
    # A bus that has just begun the trip that it reports need not have moved yet.
    at_start = start_m < terminals["first_stop_m"] + rules.terminal_m
    is_starting = trajectories.ends_trace & (trips != NONE) & at_start
    codes = np.select([trajectories.is_parked, has_moved | is_starting], [_PARKED, KEPT], _TOO_SHORT)
    earlier, later = _pair_consecutive(
        trajectories, np.flatnonzero(codes == KEPT), reported, rules.max_wait_s
    )

    # A false start is a brief drive, after which the bus begins the same pattern again.
    starts_again = (paths[earlier] == paths[later]) & (start_m[later] <= start_m[earlier] + rules.terminal_m)
    is_brief = advance_m <= np.minimum(_FALSE_START_M, _FALSE_START_SHARE * length_m)
    codes[earlier[starts_again & is_brief[earlier]]] = _FALSE_START

    # On the way to or from the garage, a bus reports the trip that it will drive next or has just driven.
    middle_rows = trajectories.rows[(trajectories.firsts + trajectories.lasts) // 2]
    shown = reported.trip[reported.groups[middle_rows]]
    is_partial = (advance_m < _WHOLE_SHARE * length_m) & ~trajectories.ends_trace
    is_suspect = (trips == NONE) & (shown != NONE) & is_partial
    for one, neighbour in ((earlier, later), (later, earlier)):
        codes[one[is_suspect[one] & (shown[one] == trips[neighbour])]] = _OUT_OF_SERVICE
    return codes


def find_rejected_pings(
    trajectories: TrajectoryPings, codes: np.ndarray, reported: ReportedIds
) -> tuple[np.ndarray, pa.Array]:
    """Find the input rows that are in no kept trajectory, and the reason for each."""
    ping_codes = np.full(len(reported.groups), _OFF_ROUTE, np.int8)
    ping_codes[trajectories.rows] = np.repeat(codes.astype(np.int8), trajectories.sizes)
    rows = np.flatnonzero(ping_codes != KEPT)
    return rows, pc.coalesce(reported.rejection.take(reported.groups[rows]), _REASONS.take(ping_codes[rows]))


def _pair_consecutive(
    trajectories: TrajectoryPings, kept: np.ndarray, reported: ReportedIds, max_wait_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs among `kept` that one bus drove one after the other, with no long wait between."""
    firsts, lasts, time_s = trajectories.firsts, trajectories.lasts, trajectories.time_s
    earlier, later = kept[:-1], kept[1:]
    traces = reported.trace[reported.groups[trajectories.rows[firsts]]]
    wait_s = time_s[firsts[later]] - time_s[lasts[earlier]]
    follows = (traces[earlier] == traces[later]) & (wait_s <= max_wait_s)
    return earlier[follows], later[follows]
