"""How long each trajectory took on each link, from one stop to the next."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from schemas.config.matching import Matching
from schemas.tables.links import LINK_TIMES

_DEFAULT_RULES = Matching()
# Two rows of one stop may be placed this far apart.
_ROUNDING_M = 1.0


def compute_link_times(visits: pa.Table, max_speed_mps: float = _DEFAULT_RULES.max_speed_mps) -> pa.Table:
    """Compute `link_times` from the `stop_visits` of whole trajectories, in order along each.

    Where a visit is missing, so are the links on both sides of it. So is a link at an impossible speed.
    """
    here, there = visits[:-1], visits[1:]
    left = pc.coalesce(here["actual_departure_time"], here["actual_arrival_time"])
    reached = pc.coalesce(there["actual_arrival_time"], there["actual_departure_time"])
    known = [side["known_time"] for side in (here, there)]
    links = LINK_TIMES.build(
        **{name: here[name] for name in LINK_TIMES.names if name in visits.column_names}
        | {"known_time": pc.if_else(pc.greater(*known), *known)},
        link_index=here["stop_index"],
        from_stop_id=here["stop_id"],
        to_stop_id=there["stop_id"],
        length_m=pc.subtract(there["along_m"], here["along_m"]),
        departure_time=left,
        running_s=_measure_s(left, reached),
        dwell_s=_measure_s(here["actual_arrival_time"], here["actual_departure_time"]),
    )
    is_next_stop = pc.and_(
        pc.equal(here["trajectory_id"], there["trajectory_id"]),
        pc.equal(pc.subtract(there["stop_index"], here["stop_index"]), 1),
    )
    running_s, length_m = to_floats(links["running_s"]), to_floats(links["length_m"])
    is_possible = (running_s >= 0) & (length_m <= max_speed_mps * running_s + _ROUNDING_M)
    return links.filter(pc.and_(is_next_stop, pa.array(is_possible)))


def _measure_s(starts: pa.ChunkedArray, ends: pa.ChunkedArray) -> np.ndarray:
    return to_floats(pc.subtract(ends, starts).cast(pa.int64())) / 1e6
