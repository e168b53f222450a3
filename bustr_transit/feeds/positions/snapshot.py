"""One response of a live feed, and many of them as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.batch import SourceBatch
from schemas.config.agency import Agency

# What a bus says that it is driving, named as in `columns.ALIASES`.
TRIP_FIELDS = (
    *("route_id", "trip_id", "route_name", "operator_ref"),
    *("start_date", "start_time", "direction_id", "schedule_relationship"),
)
_FIELDS = ("vehicle_id", "event_time", "latitude", "longitude")

# Text for the first so many of `TRIP_FIELDS`. It is a plain tuple, which the garbage collector soon ignores.
ReportedTrip = tuple[str | None, ...]
# `_FIELDS`, which are all text from XML and have numbers from protobuf, and then the trip.
RawPing = tuple[str | None, str | float | None, str | float | None, str | float | None, ReportedTrip]


@dataclass(frozen=True)
class Snapshot:
    """One response of a live feed, with its values still unparsed."""

    made_at: str | float | None
    pings: list[RawPing]
    value_type: pa.DataType  # of its times and coordinates


def batch_snapshots(
    snapshots: Sequence[tuple[str, Snapshot]], agency: Agency, modified_s: float
) -> SourceBatch:
    """Join snapshots into one batch. Each comes with its file's name, and all have one `value_type`."""
    value_type = snapshots[0][1].value_type
    pings = list(chain.from_iterable(snapshot.pings for _, snapshot in snapshots))
    columns = {
        name: pa.array([ping[at] for ping in pings], pa.string() if name.endswith("_id") else value_type)
        for at, name in enumerate(_FIELDS)
    }
    trips: dict[ReportedTrip, int] = {}
    trip_of_ping = pa.array([trips.setdefault(ping[4], len(trips)) for ping in pings], pa.int32())
    for at, name in enumerate(TRIP_FIELDS):
        values = pa.array([trip[at] if at < len(trip) else None for trip in trips], pa.string())
        if name in ("route_id", "trip_id") or values.null_count < len(values):
            columns[name] = values.take(trip_of_ping)
    snapshot_of_ping = np.repeat(
        np.arange(len(snapshots)), [len(snapshot.pings) for _, snapshot in snapshots]
    )
    columns["snapshot_time"] = pa.array([each.made_at for _, each in snapshots], value_type).take(
        snapshot_of_ping
    )
    columns["source"] = pa.array([source for source, _ in snapshots]).take(snapshot_of_ping)
    return SourceBatch(
        snapshots[0][0], agency, modified_s, pa.table(columns), {name: name for name in columns}
    )
