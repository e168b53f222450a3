"""Link times, from the stop visits of whole runs."""

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.tables import seconds_of
from schemas.tables.links import LINK_TIMES


def link_times(visits: pa.Table) -> pa.Table:
    """`visits` are in order along each run. Where one is missing, the links on both sides of it are too."""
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
        running_s=seconds_of(pc.subtract(reached, left)),
        dwell_s=seconds_of(pc.subtract(here["actual_departure_time"], here["actual_arrival_time"])),
    )
    is_next_stop = pc.and_(
        pc.equal(here["trajectory_id"], there["trajectory_id"]),
        pc.equal(pc.subtract(there["stop_index"], here["stop_index"]), 1),
    )
    return links.filter(pc.and_(is_next_stop, pc.greater_equal(links["running_s"], 0)))
