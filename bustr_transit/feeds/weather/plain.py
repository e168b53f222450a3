"""A table of anyone's making, and Meteostat's, which is one with known units and times in UTC."""

import logging
from dataclasses import replace

import numpy as np

from bustr_transit.arrow import to_epoch_s
from bustr_transit.clock import HOUR_S
from bustr_transit.feeds import measures
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import find_measure, find_stated_unit, matches, read_floats
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.units import Quantity
from bustr_transit.feeds.values import read_ids, read_text
from bustr_transit.feeds.weather.precipitation_codes import (
    METEOSTAT,
    PrecipitationFlags,
    decode_codes,
)
from bustr_transit.feeds.weather.readings import WeatherReadings, find_step_s, read_measure
from bustr_transit.feeds.weather.words import decode_words
from schemas.errors import InputError

log = logging.getLogger(__name__)

_MEASURES: dict[str, tuple[Quantity, tuple[str, ...]]] = {
    "temperature": ("temperature", ("temperature", "air_temperature", "temp", "air_temp")),
    "precipitation": ("depth", ("precipitation", "precip", "prcp", "rainfall", "rain")),
    "wind_speed": ("speed", ("wind_speed", "wind_spd", "wspd", "wind")),
    "visibility": ("distance", ("visibility", "vis")),
}
_OTHERS = {
    "humidity": ("humidity_pct", "relative_humidity", "relative_humidity_pct", "rel_hum", "rhum", "rh"),
    "conditions": ("weather", "condition", "description"),
    "is_raining": ("raining",),
    "is_snowing": ("snowing",),
}
_ALIASES = {
    **measures.TIME_ALIASES,
    "station_id": ("station_id", "station", "station_name"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    **_OTHERS,
}
FIELDS = (*_ALIASES, *_MEASURES)
_UNITS: dict[str, dict[Quantity, str]] = {
    "metric": {"temperature": "c", "depth": "mm", "speed": "km/h", "distance": "km"},
    "imperial": {"temperature": "f", "depth": "in", "speed": "mph", "distance": "mi"},
}
# Anyone may call two columns `temp` and `prcp`.
_ONLY_METEOSTAT = {"dwpt", "wpgt", "tsun", "coco", "cldc", "temp_source", "prcp_source", "wspd_source"}
_METEOSTAT_NAMES = {"temp", "rhum", "prcp", "wspd", "wdir", *_ONLY_METEOSTAT}


def is_meteostat(batch: SourceBatch) -> bool:
    """Tell whether a batch has Meteostat's columns."""
    present = {name for name in _METEOSTAT_NAMES if batch.find(name)}
    return len(present) > 1 and bool(present & _ONLY_METEOSTAT or len(present) > 2)


def has_readings(batch: SourceBatch) -> bool:
    """Tell whether a table of no known layout has a column of any kind of reading."""
    return bool(_find_columns(batch).keys() & {*_MEASURES, *_OTHERS})


def read_meteostat(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read Meteostat's table, which is metric unless the config says otherwise."""
    readings = _read(batch, "UTC", batch.agency.weather_units or "metric", "meteostat")
    return replace(
        readings, precipitation_flags=decode_codes(read_floats(batch, batch.find("coco")), METEOSTAT)
    )


def read_plain(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read a table of no known layout, finding its columns and units by their headers."""
    return _read(batch, timezone, batch.agency.weather_units, "station")


def _find_columns(batch: SourceBatch) -> dict[str, str]:
    usual = {field: find_measure(batch, stems, quantity) for field, (quantity, stems) in _MEASURES.items()}
    aliases = _ALIASES | {field: (column,) if column else () for field, column in usual.items()}
    return batch.find_columns(aliases, setting="weather_columns")


def _read(batch: SourceBatch, timezone: str, system: str | None, unnamed_station: str) -> WeatherReadings:
    columns = _find_columns(batch)
    timed, time = measures.gather_time(batch, columns)
    if time is None:
        raise _make_missing_column_error(batch, "event_time")
    if not columns.keys() & {*_MEASURES, *_OTHERS}:
        raise _make_missing_column_error(batch, "temperature")
    stations = read_ids(batch, columns.get("station_id")).fill_null(unnamed_station)
    zone = measures.choose_zone(time, batch.agency.weather_timezone or timezone)
    values = {
        field: _read_in_unit(batch, columns.get(field), _MEASURES[field][0], system) for field in _MEASURES
    }
    times = read_instants(timed, time, zone, series=stations)
    if (values["precipitation"] > 0).any() and (step_s := find_step_s(to_epoch_s(times))) < HOUR_S:
        log.warning(
            "%s has a row every %.0f minutes. Its precipitation is taken as a whole hour's.",
            *(batch.source, step_s / 60),
        )
    return WeatherReadings(
        station_id=stations,
        event_time=times,
        latitude=read_floats(batch, columns.get("latitude")),
        longitude=read_floats(batch, columns.get("longitude")),
        temperature_c=values["temperature"],
        precipitation_mm=values["precipitation"],
        humidity_pct=read_measure(batch, columns.get("humidity")),
        wind_speed_mps=values["wind_speed"],
        visibility_km=values["visibility"],
        precipitation_flags=decode_words(read_text(batch, columns.get("conditions"))).combine(
            PrecipitationFlags(
                *(_read_flag(batch, columns.get(flag)) for flag in ("is_raining", "is_snowing"))
            )
        ),
    )


def _make_missing_column_error(batch: SourceBatch, field: str) -> InputError:
    if not batch.has_header:
        return batch.make_missing_column_error(field, "weather_columns", ())
    return batch.make_error(
        f"not a known weather layout, and no {field} column among [{', '.join(batch.titles.values())[:400]}]",
        f'Name it in bustr.toml: weather_columns.{field} = "COLUMN"',
    )


def _read_in_unit(
    batch: SourceBatch, column: str | None, quantity: Quantity, system: str | None
) -> np.ndarray:
    unit = column and (find_stated_unit(batch, column, quantity) or (system and _UNITS[system][quantity]))
    if column and not unit:
        metric, imperial = (units[quantity] for units in _UNITS.values())
        raise batch.make_error(
            f"{batch.titles[column]} does not state its unit",
            f'Put it in the header, or say in bustr.toml: weather_units = "metric" ({metric}) '
            f'or weather_units = "imperial" ({imperial})',
        )
    return read_measure(batch, column, unit, quantity)


def _read_flag(batch: SourceBatch, column: str | None) -> np.ndarray:
    text = read_text(batch, column)
    answers = [matches(text, rf"(?i)^({words})(\.0)?$") for words in ("false|f|no|n|0", "true|t|yes|y|1")]
    return np.select(answers, [0, 1], np.nan)
