"""NOAA's hourly Global Historical Climatology Network, which succeeds ISD. It is in UTC and metric units."""

from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import matches, with_column
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_ids, read_text
from bustr_transit.feeds.weather.precipitation_codes import (
    WMO_AUTOMATIC,
    WMO_MANUAL,
    PrecipitationFlags,
    decode_codes,
    decode_metar,
)
from bustr_transit.feeds.weather.readings import TRACE_MM, WeatherReadings, read_measure, read_position

_ATTRIBUTES = ("quality_code", "measurement_code", "report_type", "source_code", "source_station_id")
_MEASURES = ("temperature", "precipitation", "wind_speed", "visibility", "relative_humidity")
# As in ISD, 2, 3, 6 and 7 are suspect or erroneous. Letters other than ISD's name a check that failed.
_UNSOUND = r"[^01459ACIMPRU. ]"
# Such as USW00094846: the country, the network and the station.
_STATION = r"^[A-Z]{2}[0-9A-Z]{9}$"
_CODE_TABLES = {"mw": WMO_MANUAL, "aw": WMO_AUTOMATIC}
_REPEATS = (1, 2, 3)


def is_ghcnh(batch: SourceBatch) -> bool:
    """Tell whether a batch has GHCNh's attribute columns, or, if those were dropped, its stations' ids."""
    if batch.find("pres_wx_mw1", "pres_wx_au1", *(f"{m}_{part}" for m in _MEASURES for part in _ATTRIBUTES)):
        return True
    stations = read_text(batch.head(10), batch.find("station", "station_id"))
    is_noaa = matches(stations, _STATION) & matches(stations, r"^...00")
    return bool(is_noaa.any() and batch.find(*_MEASURES))


def read_ghcnh(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read GHCNh, leaving out suspect values."""

    def measure(name: str) -> np.ndarray:
        return np.where(_is_unsound(batch, name), np.nan, read_measure(batch, batch.find(name)))

    is_trace = matches(read_text(batch, batch.find("precipitation_measurement_code")), "^T$|Trace|^2$")
    visibility_km, precipitation_mm = measure("visibility"), measure("precipitation")
    columns = {
        column: group
        for group in ("mw", "aw", "au")
        for n in _REPEATS
        if (column := batch.find(f"pres_wx_{group}{n}"))
    }
    flags = reduce(
        PrecipitationFlags.combine,
        (_decode_weather(batch, column, group) for column, group in columns.items()),
        decode_metar(read_text(batch, None)),
    )
    return WeatherReadings(
        station_id=read_ids(batch, batch.find("station", "station_id")).fill_null("ghcnh"),
        event_time=_read_times(batch),
        **read_position(batch),
        temperature_c=measure("temperature"),
        precipitation_mm=np.where(is_trace & ~(precipitation_mm > 0), TRACE_MM, precipitation_mm),
        humidity_pct=measure("relative_humidity"),
        wind_speed_mps=measure("wind_speed"),
        visibility_km=visibility_km,
        precipitation_flags=flags.fill_dry(visibility_km) if columns else flags,
    )


def _is_unsound(batch: SourceBatch, name: str) -> np.ndarray:
    return matches(read_text(batch, batch.find(f"{name}_quality_code")), _UNSOUND)


def _read_times(batch: SourceBatch) -> pa.Array:
    """Read the `DATE` column, or the five columns that older files have in its place."""
    if column := batch.find("date", "datetime"):
        return read_instants(batch, column, "UTC")
    parts = dict.fromkeys(("year", "month", "day", "hour", "minute"), ())
    year, month, day, hour, minute = (read_ids(batch, c) for c in batch.find_columns(parts, parts).values())
    text = pc.binary_join_element_wise(
        year, "-", month, "-", day, " ", hour, ":", pc.utf8_lpad(minute, 2, "0"), ""
    )
    return read_instants(with_column(batch, "date", text), "date", "UTC")


def _decode_weather(batch: SourceBatch, column: str, group: str) -> PrecipitationFlags:
    """Decode cells such as `-SN:71`, which have a METAR group, a code, or both."""
    text = pc.if_else(_is_unsound(batch, column), None, read_text(batch, column))
    flags = decode_metar(text)
    if group not in _CODE_TABLES:
        return flags
    (digits,) = pc.extract_regex(text, r"(?:^|:)(?P<code>\d\d?)\s*$").flatten()
    by_code = decode_codes(to_floats(digits), _CODE_TABLES[group])
    # The letters do not tell the past hour's weather from the present's, as the code does.
    return PrecipitationFlags(*np.where(np.isnan(by_code), flags, by_code))
