"""What a ping says of its trip, beyond the ids: when it started, its direction, and what kind it is."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from google.transit.gtfs_realtime_pb2 import TripDescriptor

from bustr_transit.arrow import to_epoch_s, to_floats
from bustr_transit.clock import DAY_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.clocks import compute_seconds_of_day, split_clocks
from bustr_transit.feeds.times import read_dates, read_instants
from bustr_transit.feeds.values import read_ids, read_text
from schemas.errors import InputError
from schemas.tables.observations import TRIP_TYPES

_RELATIONSHIPS = {
    spelling: name
    for name, number in TripDescriptor.ScheduleRelationship.items()
    for spelling in (name.lower(), str(number))
} | {"cancelled": "CANCELED"}
_TRIP_TYPES = {name.lower().replace(" ", ""): name for name in TRIP_TYPES}
# SIRI's words, such as `inbound`, have no fixed meaning in GTFS.
_DIRECTIONS = {"0": 0, "1": 1}
_COLUMN_OF_FIELD = {"start_time": "start_time_s", "operator_ref": "operator_id"}


def read_trip_details(batch: SourceBatch, columns: Mapping[str, str], timezone: str) -> dict[str, pa.Array]:
    """Read the columns of `pings` that describe the trip, of those that the batch has.

    Pings are of use without them, so one that cannot be read is left out rather than refused.
    """
    readers = {
        "route_name": lambda column: read_ids(batch, column),
        "operator_ref": lambda column: read_ids(batch, column),
        "start_date": lambda column: read_dates(batch, column),
        "start_time": lambda column: _read_start_s(batch, column, details.get("start_date"), timezone),
        "direction_id": lambda column: _read_directions(batch, column),
        "schedule_relationship": lambda column: _translate(batch, column, _RELATIONSHIPS),
        "trip_type": lambda column: _translate(batch, column, _TRIP_TYPES),
    }
    details: dict[str, pa.Array] = {}
    for field, read in readers.items():
        if field in columns and batch.rows[columns[field]].null_count < len(batch.rows):
            with suppress(InputError):
                details[_COLUMN_OF_FIELD.get(field, field)] = read(columns[field])
    return details


def _translate(batch: SourceBatch, column: str, meanings: Mapping[str, str]) -> pa.Array:
    coded = read_ids(batch, column).dictionary_encode()
    words = pc.replace_substring_regex(pc.utf8_lower(coded.dictionary), "[-_ ]", "").to_pylist()
    return pa.array(map(meanings.get, words), pa.string()).take(coded.indices)


def _read_directions(batch: SourceBatch, column: str) -> pa.Array:
    """Read GTFS's 0 and 1. A column that counts otherwise, as with 1 and 2, says nothing."""
    coded = read_ids(batch, column).dictionary_encode()
    values = coded.dictionary.to_pylist()
    meanings = {} if "2" in values else _DIRECTIONS
    return pa.array(map(meanings.get, values), pa.int8()).take(coded.indices)


def _read_start_s(batch: SourceBatch, column: str, dates: pa.Array | None, timezone: str) -> pa.Array:
    """Read a GTFS time, or a full time as the seconds into its start date, else into its own day."""
    coded = read_text(batch, column).dictionary_encode()
    parts = split_clocks(coded.dictionary)
    if pc.all(pc.equal(parts["before"], "")).as_py():
        seconds = to_floats(pa.array(compute_seconds_of_day(parts)).take(coded.indices))
    else:
        instants = read_instants(batch, column, batch.agency.avl_timezone or timezone)
        wall_s = to_epoch_s(pc.local_timestamp(instants.cast(pa.timestamp("us", timezone))))
        into_date_s = wall_s - DAY_S * (np.nan if dates is None else to_floats(dates.cast(pa.int32())))
        seconds = np.where((into_date_s >= 0) & (into_date_s < 2 * DAY_S), into_date_s, wall_s % DAY_S)
    return pa.array(np.floor(seconds), from_pandas=True).cast(pa.int32())
