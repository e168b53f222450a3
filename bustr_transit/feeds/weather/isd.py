"""NOAA's Integrated Surface Database as CSV ("global hourly"), whose cells pack a value with its quality."""

from functools import reduce

import numpy as np
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import matches
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_ids, read_text
from bustr_transit.feeds.weather.precipitation_codes import (
    ISD_AIRPORT,
    WMO_AUTOMATIC,
    WMO_MANUAL,
    PrecipitationFlags,
    decode_codes,
)
from bustr_transit.feeds.weather.readings import TRACE_MM, WeatherReadings, read_position

# The quality codes 2 and 6 mean suspect, and 3 and 7 erroneous.
_SOUND = r"[^2367,]"
_TEMPERATURE = rf"^(?P<value>[-+]?\d{{1,4}}),{_SOUND}$"
_WIND_SPEED = rf"^\d+,\w,\w,(?P<value>\d{{4}}),{_SOUND}$"
_VISIBILITY = rf"^(?P<value>\d{{6}}),{_SOUND},"
_HOURS_PRECIPITATION = rf"^01,(?P<value>\d{{4}}),\w,{_SOUND}$"
_HOURS_TRACE = rf"^01,0000,2,{_SOUND}$"
_WEATHER_CODE = rf"^(?P<value>\d\d?),{_SOUND}$"
# Intensity 4 is in the vicinity, and descriptors 4 and 5 are drifting and blowing.
_AIRPORT_CODE = rf"^[^4],[^45],(?P<value>\d\d),.*,{_SOUND}$"
_PRESENT_WEATHER = (
    ("mw", _WEATHER_CODE, WMO_MANUAL),
    ("aw", _WEATHER_CODE, WMO_AUTOMATIC),
    ("au", _AIRPORT_CODE, ISD_AIRPORT),
)
_REPEATS = (1, 2, 3, 4)


def is_isd(batch: SourceBatch) -> bool:
    """Tell whether a batch has the columns of the Integrated Surface Database."""
    return all(map(batch.find, ("station", "date", "report_type"))) and bool(batch.find("tmp", "wnd", "aa1"))


def read_isd(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read the Integrated Surface Database, whose times are in UTC, leaving out suspect values."""
    temperature_c, dew_point_c = (_unpack(batch, name, _TEMPERATURE, 9999) / 10 for name in ("tmp", "dew"))
    visibility_km = _unpack(batch, "vis", _VISIBILITY, 999_999) / 1000
    reported = (
        decode_codes(_unpack(batch, f"{group}{repeat}", pattern), table)
        for group, pattern, table in _PRESENT_WEATHER
        for repeat in _REPEATS
    )
    return WeatherReadings(
        station_id=read_ids(batch, batch.find("station")).fill_null("isd"),
        event_time=read_instants(batch, batch.find("date"), "UTC"),
        **read_position(batch),
        temperature_c=temperature_c,
        precipitation_mm=reduce(
            np.fmax, (_read_precipitation_mm(batch, f"aa{repeat}") for repeat in _REPEATS)
        ),
        humidity_pct=np.minimum(
            100 * _compute_vapour_pressure(dew_point_c) / _compute_vapour_pressure(temperature_c), 100
        ),
        wind_speed_mps=_unpack(batch, "wnd", _WIND_SPEED, 9999) / 10,
        visibility_km=visibility_km,
        precipitation_flags=reduce(PrecipitationFlags.combine, reported).fill_dry(visibility_km),
        is_summary=matches(read_text(batch, batch.find("report_type")), "SO[DM]"),
    )


def _unpack(batch: SourceBatch, name: str, pattern: str, missing: float = np.nan) -> np.ndarray:
    (text,) = pc.extract_regex(read_text(batch, batch.find(name)), pattern).flatten()
    values = to_floats(text)
    return np.where(values == missing, np.nan, values)


def _read_precipitation_mm(batch: SourceBatch, name: str) -> np.ndarray:
    """Read sums over one hour only, since a longer one does not say when it fell."""
    is_trace = matches(read_text(batch, batch.find(name)), _HOURS_TRACE)
    return np.where(is_trace, TRACE_MM, _unpack(batch, name, _HOURS_PRECIPITATION, 9999) / 10)


def _compute_vapour_pressure(temperature_c: np.ndarray) -> np.ndarray:
    """Compute saturation vapour pressure over water, up to a factor, by the Magnus formula."""
    earthly_c = np.clip(temperature_c, -100, 100)
    return np.exp(17.625 * earthly_c / (243.04 + earthly_c))
