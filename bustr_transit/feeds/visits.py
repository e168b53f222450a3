"""TIDES stop visits, for agencies that have no pings."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.clock import DAY_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import SourceFile, list_files
from bustr_transit.feeds.row_filter import filter_rows, rebatch
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.tides import is_other_tides_table
from bustr_transit.feeds.times import read_dates, read_instants
from bustr_transit.feeds.values import read_ids, read_integers, read_raw, read_text
from schemas.config.agency import Agency
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import REPORTED_VISITS
from schemas.weeks import service_dates_of, weeks_of

ALIASES = {
    "service_date": ("service_date", "operating_date", "operating_day", "date"),
    "trip_id_performed": ("trip_id_performed", "trip_id", "trip"),
    "trip_stop_sequence": ("trip_stop_sequence", "stop_sequence", "scheduled_stop_sequence", "stop_seq"),
    "stop_id": ("stop_id", "stop"),
    "vehicle_id": ("vehicle_id", "vehicle", "bus_id"),
    "route_id": ("route_id", "route"),
    "trip_id_scheduled": ("trip_id_scheduled", "gtfs_trip_id"),
    "actual_arrival_time": ("actual_arrival_time", "actual_arrival", "arrival_time", "door_open"),
    "actual_departure_time": ("actual_departure_time", "actual_departure", "departure_time", "door_close"),
}
REQUIRED = ("service_date", "trip_id_performed", "trip_stop_sequence", "stop_id")
_TIMES = ("actual_arrival_time", "actual_departure_time")
# What TIDES keeps in `trips_performed` rather than on each visit.
_TRIP_FIELDS = ("vehicle_id", "route_id", "trip_id_scheduled")


def read_stop_visits(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    """Read files of stop visits into rows of `reported_visits` and `rejected_rows`."""
    return rebatch(_read_files(files, agency, timezone))


def _read_files(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    read_folder = cache(lambda folder, storage: _read_trips_performed(list_files(folder, storage), agency))
    for file in files:
        if is_other_tides_table(file.name, "stop_visits"):
            continue
        folder, is_in_folder = file.location.rpartition("/")[0], "/" in file.name
        for batch in read_table(file, agency):
            if not is_other_tides_table(batch.member or "", "stop_visits"):
                yield _convert(batch, read_folder(folder, file.storage) if is_in_folder else None, timezone)


def _read_trips_performed(files: Sequence[SourceFile], agency: Agency) -> pa.Table | None:
    """Read the `trips_performed` tables among these files, if there are any."""
    parts = []
    for file in files:
        if file.name.lower().rpartition("/")[2].startswith("trips_performed"):
            for batch in read_table(file, agency):
                columns = batch.find_columns(ALIASES, ("service_date", "trip_id_performed"))
                days = read_dates(batch, columns["service_date"])
                keys = _make_trip_keys(days, read_ids(batch, columns["trip_id_performed"]))
                ids = {name: read_ids(batch, columns.get(name)) for name in _TRIP_FIELDS}
                parts.append(pa.table({"trip_key": keys} | ids))
    return pa.concat_tables(parts).combine_chunks() if parts else None


def _make_trip_keys(days: pa.Array, trips: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(days.cast(pa.string()), trips, " ")


def _convert(batch: SourceBatch, trips_performed: pa.Table | None, timezone: str) -> Rows:
    columns = batch.find_columns(ALIASES, (*REQUIRED, *batch.agency.visit_columns), "visit_columns")
    if not columns.keys() & set(_TIMES):
        batch.find_columns(ALIASES, _TIMES, "visit_columns")  # raises the error that names the column
    days = read_dates(batch, columns["service_date"])
    ids = {
        name: read_ids(batch, columns.get(name)) for name in ("trip_id_performed", "stop_id", *_TRIP_FIELDS)
    }
    trip_keys = _make_trip_keys(days, ids["trip_id_performed"])
    if trips_performed is not None:
        described = trips_performed.take(pc.index_in(trip_keys, trips_performed["trip_key"], skip_nulls=True))
        ids |= {name: pc.coalesce(ids[name], described[name]) for name in _TRIP_FIELDS}
    zone = batch.agency.avl_timezone or timezone
    arrival, departure = (_read_time(batch, columns, name, days, trip_keys, zone) for name in _TIMES)
    sequence = read_integers(batch, columns["trip_stop_sequence"])
    sequence = pc.if_else(pc.less(pc.abs(sequence), 2**31), sequence, None)
    weeks = weeks_of(days)
    visits = REPORTED_VISITS.build(
        agency_id=batch.agency.id,
        week=weeks,
        service_date=days,
        trip_stop_sequence=sequence,
        actual_arrival_time=arrival,
        actual_departure_time=departure,
        source=batch.source,
        **ids,
    )
    status = pc.utf8_lower(read_text(batch, batch.find("schedule_relationship")))
    days_off = pc.days_between(days, service_dates_of(pc.coalesce(arrival, departure), timezone))
    faults = {
        "unreadable_date": days.is_null(),
        "no_trip": ids["trip_id_performed"].is_null(),
        "no_stop": pc.or_(ids["stop_id"].is_null(), sequence.is_null()),
        "skipped_stop": pc.and_(pc.equal(status, "skipped"), days_off.is_null()),
        "unreadable_time": days_off.is_null(),
        "departs_before_arriving": pc.less(departure, arrival),
        "far_from_service_date": pc.greater(pc.abs(days_off), 1),
    }
    kept, rejected = filter_rows(batch, visits, faults, "stop_visits", weeks)
    return {REPORTED_VISITS: kept, REJECTED_ROWS: rejected}


def _read_time(
    batch: SourceBatch, columns: dict[str, str], name: str, days: pa.Array, trip_keys: pa.Array, zone: str
) -> pa.Array:
    """Read arrivals or departures. A bare clock is on the service date, or in the small hours after it."""
    column = columns.get(name)
    times = read_instants(batch, column, zone, columns["service_date"], trip_keys)
    if not pa.types.is_string(read_raw(batch, column).type):
        return times
    is_clock_alone = pc.match_substring_regex(read_text(batch, column), r"^\d\d?:")
    is_after_midnight = pc.and_(is_clock_alone, pc.less(service_dates_of(times, zone), days))
    return pc.if_else(is_after_midnight, pc.add(times, pa.scalar(np.timedelta64(DAY_S, "s"))), times)
