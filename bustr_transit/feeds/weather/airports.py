"""Airport weather: NOAA's Local Climatological Data, and the Iowa Environmental Mesonet's ASOS archive."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import matches, read_floats
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.units import Quantity
from bustr_transit.feeds.values import read_ids, read_text
from bustr_transit.feeds.weather.precipitation_codes import decode_metar
from bustr_transit.feeds.weather.readings import (
    TRACE_MM,
    WeatherReadings,
    find_standard_offsets_s,
    read_measure,
    read_position,
    read_shifted_instants,
)

_LCD_UNITS = {"metric": ("c", "mm", "m/s", "km"), "imperial": ("f", "in", "mph", "mi")}
_LCD_PRESSURES = ("HourlyStationPressure", "HourlyAltimeterSetting", "HourlySeaLevelPressure")
# Air pressure is about 30 in inches of mercury and 1,000 in hectopascals.
_MOST_INCHES_OF_MERCURY = 100
# The Mesonet can write a trace as 0.0001 inches.
_LEAST_MEASURED_MM = 0.01


def is_lcd(batch: SourceBatch) -> bool:
    """Tell whether a batch has the columns of Local Climatological Data."""
    return bool(batch.find("HourlyDryBulbTemperature", "HourlyPrecipitation") and batch.find("date"))


def read_lcd(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read Local Climatological Data, whose times are in Local Standard Time."""
    degrees, depth, speed, distance = _LCD_UNITS[_find_lcd_units(batch)]
    time, stations = batch.find("date"), read_ids(batch, batch.find("station")).fill_null("lcd")
    offsets_s = _find_metar_offsets_s(batch, time, read_text(batch, batch.find("rem")), stations)
    offsets_s = np.where(np.isnan(offsets_s), find_standard_offsets_s(batch, time, timezone), offsets_s)
    kind = read_text(batch, batch.find("report_type"))
    precipitation_mm = read_measure(batch, batch.find("HourlyPrecipitation"), depth, "depth")
    visibility_km = read_measure(batch, batch.find("HourlyVisibility"), distance, "distance")
    return WeatherReadings(
        station_id=stations,
        event_time=read_shifted_instants(batch, time, offsets_s),
        **read_position(batch),
        temperature_c=read_measure(batch, batch.find("HourlyDryBulbTemperature"), degrees, "temperature"),
        # A synoptic reading's sum is for six hours or more.
        precipitation_mm=np.where(matches(kind, "FM-12"), np.nan, precipitation_mm),
        humidity_pct=read_measure(batch, batch.find("HourlyRelativeHumidity")),
        wind_speed_mps=read_measure(batch, batch.find("HourlyWindSpeed"), speed, "speed"),
        visibility_km=visibility_km,
        precipitation_flags=decode_metar(read_text(batch, batch.find("HourlyPresentWeatherType"))).fill_dry(
            visibility_km
        ),
        is_summary=matches(kind, "SO[DM]"),
    )


def is_asos(batch: SourceBatch) -> bool:
    """Tell whether a batch has the columns of the ASOS archive."""
    return bool(batch.find("station") and batch.find("valid", "valid_utc"))


def read_asos(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read the ASOS archive. Its zone is told by the METAR stamps, else the config, else it is UTC."""

    def measure(units: dict[str, str], quantity: Quantity) -> np.ndarray:
        column = batch.find(*units)
        return read_measure(batch, column, units.get(column or ""), quantity)

    time, stations = (
        batch.find("valid", "valid_utc"),
        read_ids(batch, batch.find("station")).fill_null("asos"),
    )
    metars = read_text(batch, batch.find("metar"))
    offsets_s = _find_metar_offsets_s(batch, time, metars, stations)
    as_configured = read_instants(batch, time, batch.agency.weather_timezone or "UTC", series=stations)
    precipitation_mm = measure({"p01m": "mm", "p01i": "in"}, "depth")
    precipitation_mm[(precipitation_mm > 0) & (precipitation_mm < _LEAST_MEASURED_MM)] = TRACE_MM
    # Only American stations, which remark AO1 or AO2, have their gauge in the archive. Others always show 0.
    lacks_gauge = matches(metars, r"\d{6}Z") & ~matches(metars, r"\bA[O0][12]")
    visibility_km = measure({"vsby": "mi"}, "distance")
    return WeatherReadings(
        station_id=stations,
        event_time=pc.coalesce(read_shifted_instants(batch, time, offsets_s), as_configured),
        **read_position(batch),
        temperature_c=measure({"tmpc": "c", "tmpf": "f"}, "temperature"),
        precipitation_mm=np.where(lacks_gauge & (precipitation_mm == 0), np.nan, precipitation_mm),
        humidity_pct=read_measure(batch, batch.find("relh")),
        wind_speed_mps=measure({"sknt": "kn", "sped": "mph"}, "speed"),
        visibility_km=visibility_km,
        precipitation_flags=decode_metar(read_text(batch, batch.find("wxcodes"))).fill_dry(
            visibility_km if batch.find("wxcodes") else np.full_like(visibility_km, np.nan)
        ),
    )


def _find_lcd_units(batch: SourceBatch) -> str:
    """Tell metric from imperial files, which have one header, by their air pressures."""
    pressures = np.concatenate([read_floats(batch, batch.find(name)) for name in _LCD_PRESSURES])
    if np.isfinite(pressures).any():
        batch.inferred["units"] = (
            "imperial" if np.nanmedian(pressures) < _MOST_INCHES_OF_MERCURY else "metric"
        )
    if system := batch.inferred.get("units") or batch.agency.weather_units:
        return system
    raise batch.make_error(
        "NOAA publishes this layout in two systems of units, and it has no pressures to tell them apart by",
        'Say which in bustr.toml: weather_units = "metric" or weather_units = "imperial"',
    )


def _find_metar_offsets_s(
    batch: SourceBatch, column: str | None, metars: pa.Array, stations: pa.Array
) -> np.ndarray:
    """Find how far each row's clock is ahead of the UTC stamp in its METAR, or its station's nearest one."""
    stamp = pc.extract_regex(metars, r"\b(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)Z\b").flatten()
    day, hour, minute = map(to_floats, stamp)
    wall = pd.DatetimeIndex(read_instants(batch, column, "UTC").to_pandas())
    ahead_min = np.asarray(wall.hour * 60 + wall.minute - (hour * 60 + minute)) % 1440
    offsets_min = np.full(len(wall), np.nan)
    for guess_min in (ahead_min, ahead_min - 1440):
        fits = ((wall - pd.to_timedelta(guess_min, "min")).day == day) & (np.abs(guess_min) <= 14 * 60)
        offsets_min = np.where(fits & (guess_min % 15 == 0), guess_min, offsets_min)
    names = stations.to_numpy(zero_copy_only=False)
    return 60 * pd.Series(offsets_min).groupby(names).ffill().groupby(names).bfill().to_numpy()
