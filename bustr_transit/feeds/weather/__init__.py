"""Hourly weather, in the layouts of the services that publish it or in a plain one."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import SourceFile
from bustr_transit.feeds.measures import check_mapping
from bustr_transit.feeds.row_filter import filter_rows, find_weeks, rebatch
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.weather import airports, canada, ghcnh, isd, open_meteo, plain
from schemas.config.agency import Agency
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import WEATHER, WEATHER_READINGS

# How to recognise each layout by its header, and how to read it.
_LAYOUTS = (
    (airports.is_lcd, airports.read_lcd),
    (isd.is_isd, isd.read_isd),
    (ghcnh.is_ghcnh, ghcnh.read_ghcnh),
    (airports.is_asos, airports.read_asos),
    (canada.is_canadian, canada.read_canadian),
    (open_meteo.is_open_meteo, open_meteo.read_open_meteo),
    (plain.is_meteostat, plain.read_meteostat),
)


def read_weather(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    """Read weather files into rows of `weather` and `rejected_rows`. `timezone` is the timetable's."""
    check_mapping(agency.weather_columns, plain.FIELDS, "weather_columns")
    batches = (batch for file in files for batch in _read_batches(file, agency))
    return rebatch(
        _read_batch(batch, timezone) for batch in batches if batch.rows.num_rows or batch.malformed
    )


def _read_batches(file: SourceFile, agency: Agency) -> Iterator[SourceBatch]:
    for _, of_member in groupby(read_table(file, agency, _holds_weather), lambda batch: batch.member):
        yield from open_meteo.gather_hours(of_member)


def _holds_weather(batch: SourceBatch) -> bool:
    return any(recognises(batch) for recognises, _ in _LAYOUTS) or plain.has_readings(batch)


def _read_batch(batch: SourceBatch, timezone: str) -> Rows:
    read = next((read for recognises, read in _LAYOUTS if recognises(batch)), plain.read_plain)
    readings = read(batch, timezone)
    values, is_bad = {}, np.zeros(batch.rows.num_rows, bool)
    for column in WEATHER_READINGS:
        if column.between:
            low, high = column.between
            numbers = getattr(readings, column.name)
            impossible = (numbers < low) | (numbers > (high or np.finfo(np.float32).max))
            values[column.name] = np.where(impossible, np.nan, numbers)
            is_bad |= impossible
    values["is_raining"], values["is_snowing"] = readings.precipitation_flags
    is_placed = (np.abs(readings.latitude) <= 90) & (np.abs(readings.longitude) <= 180)
    weeks = find_weeks(readings.event_time, timezone)
    rows = WEATHER.build(
        agency_id=batch.agency.id,
        week=weeks,
        station_id=readings.station_id,
        event_time=readings.event_time,
        latitude=np.where(is_placed, readings.latitude, np.nan),
        longitude=np.where(is_placed, readings.longitude, np.nan),
        **values,
        source=batch.source,
    )
    faults = {
        "not_hourly": np.broadcast_to(readings.is_summary, is_bad.shape),
        "bad_time": readings.event_time.is_null(),
        "bad_reading": is_bad,
        "no_reading": np.isnan(list(values.values())).all(axis=0),
    }
    kept, rejected = filter_rows(batch, rows, faults, "weather", weeks)
    return {WEATHER: kept, REJECTED_ROWS: rejected}
