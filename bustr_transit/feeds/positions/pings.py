"""From a batch of raw rows to `pings`: what is kept, what is set aside, and what shows a misread file."""

import logging
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s, to_floats, to_timestamps
from bustr_transit.clock import DAY_S, HOUR_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.positions.columns import FALLBACKS, REQUIRED
from bustr_transit.feeds.positions.guessing import MIN_ROWS_TO_JUDGE, guess_ping_columns
from bustr_transit.feeds.positions.performed import describe_trips
from bustr_transit.feeds.positions.points import split_points
from bustr_transit.feeds.positions.trips import read_trip_details
from bustr_transit.feeds.row_filter import filter_rows, find_weeks
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_ids, read_integers, read_numbers, read_raw
from bustr_transit.operators import are_companies, name_by_operator
from schemas.table import INSTANT, Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import PINGS

log = logging.getLogger(__name__)

# Clocks differ by seconds, and a slow server stamps a snapshot before it has gathered the positions.
_CLOCK_SLACK_S = 300
# Most of a fleet has reported within this long.
_FRESH_S = 600
_ID_FIELDS = ("vehicle_id", "route_id", "trip_id")


def convert_table(batch: SourceBatch, timezone: str, load_performed_trips: Callable[[], pa.Table]) -> Rows:
    """Convert a batch of a table to `pings` and `rejected_rows`, raising an error if it looks misread.

    `load_performed_trips` is called only for TIDES positions.
    """
    batch, columns = _find_columns(batch, timezone)
    if "trip_id_performed" in columns:
        columns.pop("schedule_relationship", None)  # in TIDES, that of the stop
    ids = {name: _read_id(batch, name, columns) for name in _ID_FIELDS}
    pings, faults = _convert(batch, columns, ids, timezone, batch.source)
    _refuse_misread_positions(batch, columns, pings)
    _refuse_misread_times(batch, columns, pings, timezone)
    _refuse_row_numbers(batch, columns, pings)
    if "operator_ref" not in columns and (column := batch.find("operator", "operator_id")):
        pings = _add_companies(pings, read_ids(batch, column))
    if "trip_id_performed" in columns and len(trips := load_performed_trips()):
        pings = describe_trips(pings, read_ids(batch, columns["trip_id_performed"]), trips, timezone)
    return _filter_pings(batch, pings, faults)


def convert_snapshots(batch: SourceBatch, timezone: str) -> Rows:
    """Convert a batch made by `batch_snapshots` to `pings` and `rejected_rows`."""
    columns = {name: name for name in batch.rows.column_names}
    ids = {name: read_raw(batch, name) for name in _ID_FIELDS}
    return _filter_pings(batch, *_convert(batch, columns, ids, timezone, batch.rows["source"]))


def holds_pings(batch: SourceBatch) -> bool:
    """Tell whether a batch surely has a column for each field that pings need."""
    guesses = guess_ping_columns(split_points(batch))
    return all(field in guesses and guesses[field].is_certain for field in REQUIRED)


def _find_columns(batch: SourceBatch, timezone: str) -> tuple[SourceBatch, dict[str, str]]:
    """Find each field's column, raising an error if one that is needed is in doubt.

    What a file's values made clear holds for its later batches.
    """
    batch = split_points(batch)
    guesses = guess_ping_columns(batch, timezone)
    columns = {field: guess.column for field, guess in guesses.items() if guess.is_certain}
    for field in (*REQUIRED, "date"):
        if (earlier := batch.inferred.get(f"column of {field}", "")) in batch.titles and field not in columns:
            columns[field] = earlier
        elif field in columns:
            batch.inferred[f"column of {field}"] = columns[field]
    likely = {field: guess.column for field, guess in guesses.items() if field not in columns}
    for field in (*REQUIRED, *batch.agency.columns, *likely):
        if field not in columns:
            raise batch.make_missing_column_error(field, "columns", columns.values(), likely)
    return batch, columns


def _read_id(batch: SourceBatch, name: str, columns: dict[str, str]) -> pa.Array:
    ids = read_ids(batch, columns.get(name))
    fallback = batch.find(*FALLBACKS.get(name, ()))
    return pc.coalesce(ids, read_ids(batch, fallback)) if fallback and ids.null_count else ids


def _convert(
    batch: SourceBatch, columns: dict[str, str], ids: dict[str, pa.Array], timezone: str, source: object
) -> tuple[pa.Table, dict[str, pa.Array | np.ndarray]]:
    """Build a row of `pings` for every row of the batch, and a mask for each reason to reject one."""
    times, is_future = _read_times(batch, columns, ids["vehicle_id"], batch.agency.avl_timezone or timezone)
    latitude, longitude = (read_numbers(batch, columns[name], True) for name in ("latitude", "longitude"))
    pings = PINGS.build(
        agency_id=batch.agency.id,
        week=find_weeks(pc.if_else(is_future, None, times), timezone),
        event_time=times,
        latitude=latitude,
        longitude=longitude,
        source=source,
        **ids,
        **read_trip_details(batch, columns, timezone),
    )
    return pings, {
        # A receiver with no satellite lock reports zeros.
        "no_position": pc.less(pc.add(pc.abs(latitude), pc.abs(longitude)), 1e-3).fill_null(True),
        "impossible_position": _is_off_the_globe(latitude, longitude),
        "no_vehicle": ids["vehicle_id"].is_null(),
        "unreadable_time": times.is_null(),
        "future_time": is_future,
    }


def _add_companies(pings: pa.Table, operators: pa.Array) -> pa.Table:
    if not are_companies(operators, pings):
        return pings
    return pings.set_column(PINGS.names.index("operator_id"), "operator_id", operators)


def _filter_pings(batch: SourceBatch, pings: pa.Table, faults: dict[str, pa.Array | np.ndarray]) -> Rows:
    kept, rejected = filter_rows(batch, pings, faults, "pings", pings["week"].combine_chunks())
    return {PINGS: name_by_operator(kept, within=["source"]), REJECTED_ROWS: rejected}


def _is_off_the_globe(latitude: pa.Array, longitude: pa.Array) -> pa.Array:
    return pc.or_(pc.greater(pc.abs(latitude), 90), pc.greater(pc.abs(longitude), 180))


def _read_times(
    batch: SourceBatch, columns: dict[str, str], vehicles: pa.Array, zone: str
) -> tuple[pa.Array, np.ndarray]:
    """Read each ping's time, and whether it is later than the snapshot that holds it."""
    date_column = columns.get("date") if columns.get("date") != columns["event_time"] else None
    times = read_instants(batch, columns["event_time"], zone, date_column, vehicles)
    # As in NextBus's JSON, the time may be the answer's, from which each ping's age counts back.
    if "age_s" in columns and columns["event_time"] in ("lasttime_time", columns.get("snapshot_time")):
        age_s = to_floats(read_integers(batch, columns["age_s"]))
        times = to_timestamps(to_epoch_s(times) - np.where(np.abs(age_s) < DAY_S, age_s, np.nan))
    ahead_s = np.full(len(times), batch.agency.clock_offset_s or 0)
    is_future = np.zeros(len(times), bool)
    if "snapshot_time" in columns:
        made_at = read_instants(batch, columns["snapshot_time"], zone)
        times = pc.coalesce(times, made_at)
        lead_s = np.nan_to_num(to_epoch_s(times) - to_epoch_s(made_at))
        if batch.agency.clock_offset_s is None and (lead_s > _CLOCK_SLACK_S).any():
            ahead_s = _find_hours_ahead(lead_s, to_epoch_s(made_at), batch) * HOUR_S
            is_future = lead_s - ahead_s > _CLOCK_SLACK_S
    return pc.subtract(times, pa.array(ahead_s * 10**6, pa.duration("us"))).cast(INSTANT), is_future


def _find_hours_ahead(lead_s: np.ndarray, made_at_s: np.ndarray, batch: SourceBatch) -> np.ndarray:
    """Find by how many whole hours each ping's fleet is ahead of its snapshot.

    That happens where local time was written as UTC. Each fresh ping votes for 1 to 14 hours, and any other
    for none; a snapshot's pings all take its commonest vote.
    """
    hours = np.ceil((lead_s - _CLOCK_SLACK_S) / HOUR_S)
    is_fresh = hours * HOUR_S - lead_s < _FRESH_S
    votes = np.where(is_fresh & (hours > 0) & (hours <= 14), hours, 0).astype(int)
    snapshots, snapshot_of_ping = np.unique(made_at_s, return_inverse=True)
    tally = np.zeros((len(snapshots), 15), int)
    np.add.at(tally, (snapshot_of_ping, votes), 1)
    ahead = tally.argmax(axis=1)[snapshot_of_ping]
    if ahead.any():
        source = batch.rows["source"][ahead.argmax()] if "source" in batch.titles else batch.source
        log.warning(
            "%s: %d pings are stamped %d h after their snapshot, and were set back. If the snapshots' clock "
            "is the wrong one, write clock_offset_s = 0 in bustr.toml.",
            *(source, np.count_nonzero(ahead), ahead.max()),
        )
    return ahead


def _get_example(batch: SourceBatch, column: str) -> object:
    return next(iter(batch.rows[column].drop_null()[:1].to_pylist()), "")


def _refuse_misread_positions(batch: SourceBatch, columns: dict[str, str], pings: pa.Table) -> None:
    """Raise an error if the coordinates are not numbers, are swapped, or are not in degrees."""
    north, east = (batch.titles[columns[name]] for name in ("latitude", "longitude"))
    for name in ("latitude", "longitude"):
        example = _get_example(batch, columns[name])
        if pings[name].null_count == len(pings) >= MIN_ROWS_TO_JUDGE and example != "":
            raise batch.make_error(f"{name} {example!r} is not a number", "Give it in decimal degrees.")
    if (pc.mean(_is_off_the_globe(pings["latitude"], pings["longitude"])).as_py() or 0) <= 0.9:
        return
    latitude, longitude = (_get_example(batch, columns[name]) for name in ("latitude", "longitude"))
    place = f"{north} = {latitude}, {east} = {longitude}"
    if pc.mean(_is_off_the_globe(pings["longitude"], pings["latitude"])).as_py() < 0.1:
        raise batch.make_error(
            f"latitude and longitude look swapped ({place})",
            f'If so, write in bustr.toml: columns.latitude = "{east}" and columns.longitude = "{north}"',
        )
    if len(pings) >= MIN_ROWS_TO_JUDGE:
        raise batch.make_error(
            f"positions are not in degrees ({place})", "Convert them to WGS 84 decimal degrees."
        )


def _refuse_misread_times(
    batch: SourceBatch, columns: dict[str, str], pings: pa.Table, timezone: str
) -> None:
    """Raise an error if the times are unreadable, are bare dates, or have lost their seconds."""
    column, times = columns["event_time"], pings["event_time"].drop_null()
    shown = f"{batch.titles[column]} holds {_get_example(batch, column)!r}"
    remedy = 'Name the column of full times in bustr.toml: columns.event_time = "COLUMN"'
    if len(pings) < MIN_ROWS_TO_JUDGE:
        return
    if not len(times):
        raise batch.make_error(
            f"{shown}, which is not a date and time", f"{remedy}, or that of dates: columns.date"
        )
    if (to_epoch_s(times) % 60).any():
        return
    wall_clock_s = to_epoch_s(pc.local_timestamp(times.cast(pa.timestamp("us", timezone))))
    if not (wall_clock_s % DAY_S).any():
        raise batch.make_error(f"{shown}, a date with no time of day", remedy)
    key = ["vehicle_id", "event_time"]
    moments, places = (len(pings.group_by(by).aggregate([])) for by in (key, [*key, "latitude", "longitude"]))
    if places > 1.2 * moments:
        raise batch.make_error(
            f"{shown}: the seconds are lost, so buses are in several places at once",
            "Spreadsheets drop them on saving. Export the file again with seconds.",
        )


def _refuse_row_numbers(batch: SourceBatch, columns: dict[str, str], pings: pa.Table) -> None:
    """Raise an error if a bare `id`, which names the bus in some files, numbers the rows of this one."""
    if columns["vehicle_id"] not in ("id", "entity_id") or "vehicle_id" in batch.agency.columns:
        return
    if pc.count_distinct(pings["vehicle_id"]).as_py() == len(pings) >= MIN_ROWS_TO_JUDGE:
        first_s, last_s = np.nanpercentile(to_epoch_s(pings["event_time"]), [25, 75])
        if last_s - first_s > _CLOCK_SLACK_S:  # more than one snapshot
            raise batch.make_error(
                f"no vehicle_id column: {batch.titles[columns['vehicle_id']]} differs on every row",
                'Name it in bustr.toml: columns.vehicle_id = "COLUMN"',
            )
