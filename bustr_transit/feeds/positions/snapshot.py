"""One response of a live feed, and many of them as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.batch import Batch
from schemas.config.agency import Agency

FIELDS = ("vehicle_id", "event_time", "latitude", "longitude", "route_id", "trip_id")

# Values in the order of FIELDS: all text from XML, and with numbers from protobuf.
Report = tuple[str | float | None, ...]


@dataclass(frozen=True)
class Snapshot:
    made_at: str | float | None
    reports: list[Report]
    value_type: pa.DataType  # of its times and coordinates


def batch_snapshots(snapshots: Sequence[tuple[str, Snapshot]], agency: Agency, modified_s: float) -> Batch:
    """Each comes with its file's name, and all have one `value_type`."""
    value_type = snapshots[0][1].value_type
    reports = list(chain.from_iterable(snapshot.reports for _, snapshot in snapshots))
    columns = {
        name: pa.array(
            [report[at] for report in reports], pa.string() if name.endswith("_id") else value_type
        )
        for at, name in enumerate(FIELDS)
    }
    owners = np.repeat(np.arange(len(snapshots)), [len(snapshot.reports) for _, snapshot in snapshots])
    columns["snapshot_time"] = pa.array([each.made_at for _, each in snapshots], value_type).take(owners)
    columns["source"] = pa.array([source for source, _ in snapshots]).take(owners)
    return Batch(snapshots[0][0], agency, modified_s, pa.table(columns), {name: name for name in columns})
