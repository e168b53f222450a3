"""Open-Meteo's hourly answers, as CSV with its places above the header, or as JSON with a list a variable."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s
from bustr_transit.clock import HOUR_S
from bustr_transit.feeds import limits
from bustr_transit.feeds.batch import SourceBatch, name_columns, normalise
from bustr_transit.feeds.measures import find_measure, find_stated_unit, matches, read_floats, with_column
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.units import Quantity
from bustr_transit.feeds.values import read_ids, read_integers, read_text
from bustr_transit.feeds.weather.precipitation_codes import WMO_MANUAL, PrecipitationFlags, decode_codes
from bustr_transit.feeds.weather.readings import (
    WeatherReadings,
    find_step_s,
    read_measure,
    read_position,
    read_shifted_instants,
)

_PLACE = ("latitude", "longitude", "utc_offset_seconds")
_TIMES = ("time", "time_unixtime", "date")
_JSON_TABLES = ("hourly", "minutely_15")  # the first is preferred
# By Open-Meteo's rule, 7 cm of snow melt to 10 mm.
_WATER_SHARE_OF_SNOW = 1 / 7
_LONGEST_OFFSET_S = 86_400
# The other steps that Open-Meteo offers. Each row has the sum over its step.
_QUARTER_S, _LONG_STEPS_S = 900, (3 * HOUR_S, 6 * HOUR_S)


def gather_hours(batches: Iterator[SourceBatch]) -> Iterator[SourceBatch]:
    """Yield one batch for each Open-Meteo answer among a file's batches, and any other batch as it is.

    An answer may have tables of the present, of quarter hours, of hours and of days. One of them is taken.
    """
    for batch in batches:
        if table := next((name for name in _JSON_TABLES if batch.find(f"{name}_time")), None):
            yield from _unfold_json(batch, table)
        elif is_open_meteo(batch) and batch.rows.num_rows:
            whole = groupby(_hold(chain([batch], batches)), lambda each: each.part)
            tables = [_join(list(parts)) for _, parts in whole]
            yield from _choose_tables(tables)
        else:
            yield batch


def _hold(batches: Iterator[SourceBatch]) -> Iterator[SourceBatch]:
    """Pass batches on, raising an error once they are too large to hold together."""
    size = 0
    for batch in batches:
        if (size := size + batch.rows.nbytes) > limits.MAX_HELD_BYTES:
            raise limits.make_limit_error(batch.source, f"over {limits.MAX_HELD_BYTES // limits.MIB} MiB")
        yield batch


def _join(batches: list[SourceBatch]) -> SourceBatch:
    return replace(
        batches[0],
        rows=pa.concat_tables([batch.rows for batch in batches], promote_options="permissive"),
        titles={name: title for batch in batches for name, title in batch.titles.items()},
        malformed=[line for batch in batches for line in batch.malformed],
    )


def _choose_tables(tables: list[SourceBatch]) -> list[SourceBatch]:
    """Choose the hourly tables, else the longest that is not of days."""
    timed = [table for table in tables if not _is_daily(table)]
    if not timed:
        return tables  # whose rows are then rejected, for having no reading
    steps_s = [find_step_s(to_epoch_s(read_instants(table, table.find(*_TIMES), "UTC"))) for table in timed]
    hourly = [table for table, step_s in zip(timed, steps_s, strict=True) if step_s == HOUR_S]
    return hourly or [max(timed, key=lambda table: table.rows.num_rows)]


def _is_daily(batch: SourceBatch) -> bool:
    """Tell a table of days by its times, or, if they are epoch seconds, by its sums and extremes."""
    time = batch.find(*_TIMES)
    if time == "time_unixtime":
        return any(re.search("_(max|min|sum)(_|$)", name) for name in batch.titles)
    return bool(matches(read_text(batch, time), r"^\d+[-./]\d+[-./]\d+$").all())


def _unfold_json(batch: SourceBatch, table: str) -> Iterator[SourceBatch]:
    """Yield a batch of rows for each place in a JSON answer."""
    variables = [name.removeprefix(f"{table}_") for name in batch.titles if name.startswith(f"{table}_")]
    for answer in batch.rows.to_pylist():
        try:
            hours = pa.table(
                {
                    f"{name} ({answer.get(f'{table}_units_{name}') or ''})"
                    if name != "time"
                    else name: pa.array(json.loads(answer[f"{table}_{name}"]), pa.string())
                    for name in variables
                    if not name.startswith("units_")
                }
            )
        except (ValueError, TypeError) as error:
            raise batch.make_error(
                f"`{table}` does not hold lists of one length", "Download the answer from Open-Meteo again."
            ) from error
        titles = name_columns(hours.column_names, batch.source)
        place = [_PLACE, [str(answer.get(name) or "") for name in _PLACE]]
        yield replace(
            batch, rows=hours.rename_columns(list(titles)), titles=titles, preamble=place, malformed=()
        )
    yield replace(batch, rows=batch.rows.slice(0, 0))


def is_open_meteo(batch: SourceBatch) -> bool:
    """Tell whether a batch has Open-Meteo's preamble or its columns."""
    says_so = any("utc_offset_seconds" in map(normalise, cells) for cells in batch.preamble)
    return says_so or bool(find_measure(batch, ["temperature_2m"], "temperature"))


def read_open_meteo(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read Open-Meteo's hours. Each place is a station, named by its coordinates."""

    def measure(stem: str, quantity: Quantity, usual_unit: str) -> np.ndarray:
        column = find_measure(batch, [stem], quantity)
        return read_measure(
            batch, column, column and (find_stated_unit(batch, column, quantity) or usual_unit), quantity
        )

    batch = _add_place_columns(batch)
    time = batch.find_columns({"time": _TIMES}, ["time"])["time"]
    if offsets := batch.find("utc_offset_seconds"):
        # One offset holds for the whole answer, even across a change of the clocks.
        offsets_s = read_integers(batch, offsets).to_numpy(zero_copy_only=False)
        event_time = read_shifted_instants(
            batch, time, np.clip(offsets_s, -_LONGEST_OFFSET_S, _LONGEST_OFFSET_S)
        )
    else:
        event_time = read_instants(batch, time, batch.agency.weather_timezone or "UTC")
    rain_mm = _add(measure("rain", "depth", "mm"), measure("showers", "depth", "mm"))
    snow_mm, total_mm = measure("snowfall", "depth", "cm"), measure("precipitation", "depth", "mm")
    precipitation_flags = decode_codes(
        read_floats(batch, batch.find("weather_code_wmo_code", "weather_code")), WMO_MANUAL
    )
    names = (read_text(batch, batch.find(name)) for name in ("latitude", "longitude"))
    stations = pc.binary_join_element_wise(*names, ",").fill_null("open-meteo")
    fallen_mm = np.where(np.isnan(total_mm), _add(rain_mm, snow_mm * _WATER_SHARE_OF_SNOW), total_mm)
    return WeatherReadings(
        station_id=stations,
        event_time=event_time,
        **read_position(batch),
        temperature_c=measure("temperature_2m", "temperature", "c"),
        precipitation_mm=_sum_over_hour(fallen_mm, stations, to_epoch_s(event_time)),
        humidity_pct=read_measure(batch, batch.find("relative_humidity_2m")),
        wind_speed_mps=measure("wind_speed_10m", "speed", "km/h"),
        visibility_km=measure("visibility", "distance", "m"),
        precipitation_flags=precipitation_flags.combine(
            PrecipitationFlags(np.sign(rain_mm), np.sign(snow_mm))
        ),
    )


def _sum_over_hour(fallen_mm: np.ndarray, stations: pa.Array, times_s: np.ndarray) -> np.ndarray:
    """Turn what fell since the row before into what fell in the last hour, or NaN if that is not known."""
    step_s = find_step_s(times_s)
    if step_s in _LONG_STEPS_S and len(times_s) > 2:
        return np.full_like(fallen_mm, np.nan)
    if step_s != _QUARTER_S:
        return fallen_mm
    keys = stations.dictionary_encode().indices.to_numpy() * 1e10 + times_s  # no epoch time is that large
    quarters = pd.Series(fallen_mm, keys).groupby(level=0).first()
    return np.sum([quarters.reindex(keys - ago_s) for ago_s in range(0, HOUR_S, _QUARTER_S)], axis=0)


def _add_place_columns(batch: SourceBatch) -> SourceBatch:
    """Copy each row's place from the table above the header."""
    above = [[normalise(cell) for cell in cells] for cells in batch.preamble]
    at = next((at for at, names in enumerate(above) if "utc_offset_seconds" in names), None)
    if at is None:
        return batch
    places = [dict(zip(above[at], cells, strict=False)) for cells in batch.preamble[at + 1 :]]
    ids = pa.array([place.get("location_id", "") for place in places], pa.string())
    place_of_row = pc.index_in(read_ids(batch, batch.find("location_id")).fill_null(""), ids)
    columns = {name: pa.array([place.get(name) or None for place in places], pa.string()) for name in _PLACE}
    for name, values in columns.items():
        batch = with_column(batch, name, values.take(place_of_row))
    return batch


def _add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two amounts. The sum is missing only where both are."""
    return np.where(np.isnan(first), second, first + np.where(np.isnan(second), 0, second))
