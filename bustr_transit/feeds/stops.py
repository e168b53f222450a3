"""A list of stops with their positions, for an agency that has no GTFS."""

import logging
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import SourceFile, describe_location
from bustr_transit.feeds.gtfs.places import is_plausible_position
from bustr_transit.feeds.positions.columns import ALIASES as PING_ALIASES
from bustr_transit.feeds.positions.points import split_points
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.values import read_ids, read_numbers, read_text
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.tables.driven import LISTED_STOPS

log = logging.getLogger(__name__)

_NAMES = ("stop_id", "stop_code", "stop_number", "stop_no", "stop", "station_id", "location_id", "id", "code")
_ALIASES = {
    "stop_id": _NAMES,
    "stop_name": ("stop_name", "station_name", "name", "description"),
    "latitude": ("stop_lat", "stop_latitude", *PING_ALIASES["latitude"], "y"),
    "longitude": ("stop_lon", "stop_lng", "stop_longitude", *PING_ALIASES["longitude"], "x"),
}
_REQUIRED = ("stop_id", "latitude", "longitude")


def holds_stop_list(batch: SourceBatch) -> bool:
    """Tell whether a table has stop ids and positions."""
    return split_points(batch).find_columns(_list_aliases(batch), within_paths=True).keys() >= set(_REQUIRED)


def read_stop_list(files: Sequence[SourceFile], agency: Agency) -> pa.Table:
    """Read rows of `listed_stops`, sorted by id. A stop that is on many rows is put at their median."""
    batches = (batch for file in files for batch in read_table(file, agency, holds_stop_list))
    rows = pa.concat_tables([LISTED_STOPS.empty(), *map(_convert, batches)])
    is_placed = is_plausible_position(to_floats(rows["latitude"]), to_floats(rows["longitude"]))
    unplaced = set(rows["stop_id"].filter(~is_placed).drop_null().to_pylist())
    if not len(rows := rows.filter(pc.and_(rows["stop_id"].is_valid(), is_placed))):
        raise InputError(
            f"{describe_location(agency.stops)}: no stop has an id and a position",
            "Give each a stop_id, and a stop_lat and stop_lon in degrees.",
        )
    if unplaced := unplaced.difference(rows["stop_id"].to_pylist()):
        log.warning("%s: %d stops have no position, such as %s", agency.stops, len(unplaced), min(unplaced))
    by_stop = rows.to_pandas().groupby("stop_id", as_index=False)
    stops = by_stop.agg({"stop_name": "first", "latitude": "median", "longitude": "median"})
    return LISTED_STOPS.build(agency_id=agency.id, **stops.to_dict("list"))


def _list_aliases(batch: SourceBatch) -> dict[str, tuple[str, ...]]:
    """Return the usual names, after the one that the config gives to the stop of a visit."""
    chosen = batch.agency.visit_columns.get("stop_id")
    return _ALIASES | {"stop_id": (chosen, *_NAMES) if chosen else _NAMES}


def _convert(batch: SourceBatch) -> pa.Table:
    batch = split_points(batch)
    columns = batch.find_columns(_list_aliases(batch), _REQUIRED, within_paths=True)
    return LISTED_STOPS.build(
        agency_id=batch.agency.id,
        stop_id=read_ids(batch, columns["stop_id"]),
        stop_name=read_text(batch, columns.get("stop_name")),
        **{name: read_numbers(batch, columns[name], below_thousand=True) for name in _REQUIRED[1:]},
    )
