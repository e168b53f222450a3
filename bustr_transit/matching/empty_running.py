"""The signs that a bus drove along a pattern without being in service.

No one sign is enough: ids get left on, buses turn short, and a late night's bus is quick. With two, a reading
is empty running unless a free trip fits it well. With three, only a reported or a very close trip saves it.
With fewer, a reading that gets no trip is kept as extra service.
"""

import numpy as np

from bustr_transit.matching.claims import measure_pace
from bustr_transit.matching.path_index import NONE
from bustr_transit.matching.schedule import Schedule
from bustr_transit.matching.trajectories import TrajectoryPings

_SIGNS, _COSTS = (2.0, 3.0, 4.0), (4.0, 1.0, -1.0)  # the cost of being empty, in nats, by the number of signs
_WHOLE_SHARE = 0.8  # of its pattern; less is a part of it
# From the first pace to the second, a drive goes from no sign of hurry to two. See `measure_pace`.
_USUAL_PACE, _EMPTY_PACE, _PACE_SLACK_S = 0.85, 0.55, 45.0
# A bus that halts for this share of its time is calling at stops. One that halts a quarter as much is not.
_CALLING_SHARE, _NONSTOP_RATIO = 0.08, 0.25
# Trajectories further apart than this say nothing about each other.
_NEIGHBOUR_S = 3600.0


def price_empty_running(
    drives: np.ndarray,
    pings: TrajectoryPings,
    shown: np.ndarray,
    halted_s: np.ndarray,
    buses: np.ndarray,
    schedule: Schedule,
) -> np.ndarray:
    """Price each DRIVE as empty running, or at infinity if too little speaks for that.

    `pings` are the drives' own. `shown` is the trip that each showed halfway, of whatever pattern, and
    `halted_s` how long it went slowly. `buses` numbers the vehicle of each input row.
    """
    said, subjects = drives["said"], drives["subject"]
    neighbours = _find_neighbours(drives, buses[pings.rows[pings.firsts]])[:, subjects]
    exists = neighbours != NONE

    # Its ids belong to the trajectory before or after, or it has dropped ids that those have.
    is_shared = (shown != NONE) & (shown == said["trip"][neighbours])
    for field in ("has_trip", "has_route"):
        is_shared |= said[field][neighbours] & ~said[field]
    own_direction = np.r_[schedule.directions, NONE][schedule.index.path_trip_starts[drives["path"]]]
    is_reversed = (said["direction"] != NONE) & (own_direction == 1 - said["direction"])
    is_shared |= is_reversed & (said["direction"] == said["direction"][neighbours])
    is_signed_off = (is_shared & exists).any(axis=0)

    terminals = schedule.index.terminals[drives["path"]]
    length_m = terminals["last_stop_m"] - terminals["first_stop_m"]
    is_partial = drives["to_m"] - drives["from_m"] < _WHOLE_SHARE * length_m
    # Where the pings stop, the rest may yet be driven, or have been driven unseen.
    partial = is_partial * np.where(pings.ends_trace, 0.5, 1.0)

    # The bus's other trajectories show how loose the timetable is, and whether its pings reveal its stops.
    paces = measure_pace(drives, schedule, _PACE_SLACK_S)
    usual_paces = np.where(exists.any(axis=0), np.where(exists, paces[neighbours], 0).max(axis=0), 1)
    hurry = np.interp(paces / usual_paces.clip(max=1), [_EMPTY_PACE, _USUAL_PACE], [2, 0])
    halted = halted_s / (drives["end_s"] - drives["start_s"]).clip(min=1)
    usually_halted = np.where(exists, halted[neighbours], 0).max(axis=0)
    is_nonstop = (usually_halted >= _CALLING_SHARE) & (halted < _NONSTOP_RATIO * usually_halted)
    hurry[halted >= np.maximum(_CALLING_SHARE, usually_halted / 2)] /= 2

    # A part of a pattern, after which the bus goes back to begin it afresh.
    after = neighbours[1]
    is_redone = is_partial & exists[1] & (drives["path"][after] == drives["path"])
    is_redone &= drives["from_m"][after] < (drives["from_m"] + drives["to_m"]) / 2

    signs = (is_signed_off | is_redone) + partial + hurry + is_nonstop
    costs = np.where(said["is_in_service"], np.inf, np.interp(signs, _SIGNS, _COSTS, left=np.inf))
    # A bus that has not got going is kept only for the trip that it shows.
    return np.where(drives["is_waiting"], _COSTS[1], costs)


def _find_neighbours(drives: np.ndarray, buses: np.ndarray) -> np.ndarray:
    """Find the trajectory before each (row 0) and after it (row 1) on the same bus, or NONE."""
    found = np.flatnonzero(drives["reading"] == 0)  # these come first, in order
    earlier, later = found[:-1], found[1:]
    is_close = drives["start_s"][later] - drives["end_s"][earlier] < _NEIGHBOUR_S
    follows = is_close & (buses[earlier] == buses[later])
    neighbours = np.full((2, len(found)), NONE)
    neighbours[0, later[follows]], neighbours[1, earlier[follows]] = earlier[follows], later[follows]
    return neighbours
