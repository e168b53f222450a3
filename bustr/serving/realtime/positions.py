"""One VehiclePositions message."""

import io
import time
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds import limits
from bustr_transit.feeds.files import unpack
from bustr_transit.feeds.gtfs.fields import parse_seconds
from bustr_transit.feeds.positions.pings import convert_snapshots
from bustr_transit.feeds.positions.realtime import parse_feed_message, parse_realtime
from bustr_transit.feeds.positions.snapshot import batch_snapshots
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.tables.observations import PINGS

# An epoch time beyond this is in milliseconds, as some feeds write it.
_LATEST_S = 1e11


@dataclass(frozen=True)
class Positions:
    """The pings of one VehiclePositions message, and when it was made."""

    made_s: float
    pings: pa.Table
    starts_s: dict[tuple[str, str], float] = field(default_factory=dict)  # `start_time` by vehicle and trip


def read_message(content: bytes, name: str, agency: Agency, timezone: str) -> Positions:
    """Read a VehiclePositions message, which may be compressed. Its pings are checked as in ingest."""
    content = unpack(io.BytesIO(content), name, len(content)).read_whole(limits.MAX_PROTOBUF_BYTES)
    message, snapshot = parse_feed_message(content, name), parse_realtime(content, name)
    if not snapshot.pings and any(not entity.is_deleted for entity in message.entity):
        raise InputError(f"{name}: the feed has only trip updates or alerts", "Give VehiclePositions.")
    pings = PINGS.empty()
    if snapshot.pings:
        pings = convert_snapshots(batch_snapshots([(name, snapshot)], agency, time.time()), timezone)[PINGS]
    made_s = float(message.header.timestamp)
    made_s = made_s / 1000 if made_s > _LATEST_S else made_s
    if pings.num_rows:
        made_s = max(made_s, pc.max(pings["event_time"]).as_py().timestamp())
    if not 0 < made_s <= _LATEST_S:
        raise InputError(f"{name}: the feed does not say when it was made", "Give one with a timestamp.")

    started = [entity.vehicle for entity in message.entity if isinstance(entity.vehicle.trip.start_time, str)]
    clocks_s = parse_seconds(pa.array([vehicle.trip.start_time for vehicle in started], pa.string())).tolist()
    starts_s = {
        (vehicle.vehicle.id or vehicle.vehicle.label, vehicle.trip.trip_id): clock_s
        for vehicle, clock_s in zip(started, clocks_s, strict=True)
        if clock_s >= 0
    }
    return Positions(made_s, pings, starts_s)
