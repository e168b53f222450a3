"""Environment Canada's hourly data. The older layout has its station above the header, not in rows."""

import numpy as np
import pyarrow as pa

from bustr_transit.feeds.batch import SourceBatch, normalise
from bustr_transit.feeds.measures import matches, with_column
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_ids, read_text
from bustr_transit.feeds.weather.readings import (
    TRACE_MM,
    WeatherReadings,
    find_standard_offsets_s,
    read_measure,
    read_position,
    read_shifted_instants,
)
from bustr_transit.feeds.weather.words import decode_words


def is_canadian(batch: SourceBatch) -> bool:
    """Tell whether a batch has Environment Canada's columns."""
    return bool(batch.find("temp_flag") and batch.find("rel_hum"))


def read_canadian(batch: SourceBatch, timezone: str) -> WeatherReadings:
    """Read Environment Canada's data, whose times are in Local Standard Time unless they say UTC."""
    for label, value in (cells[:2] for cells in batch.preamble if len(cells) > 1):
        if (name := normalise(label)) in ("latitude", "longitude", "climate_identifier"):
            batch = with_column(batch, name, pa.repeat(value, batch.rows.num_rows))
    time = batch.find_columns({"event_time": ("date_time_utc", "date_time_lst", "date_time")}, ["event_time"])
    column = time["event_time"]
    is_trace = matches(read_text(batch, batch.find("precip_amount_flag")), "^T$")
    visibility_km = read_measure(batch, batch.find("visibility_km"))
    return WeatherReadings(
        station_id=read_ids(batch, batch.find("climate_id", "climate_identifier")).fill_null("canada"),
        event_time=(
            read_instants(batch, column, "UTC")
            if column.endswith("utc")
            else read_shifted_instants(batch, column, find_standard_offsets_s(batch, column, timezone))
        ),
        **read_position(batch),
        # Some downloads are in an encoding that garbles the degree sign.
        temperature_c=read_measure(batch, batch.find("temp_c", "temp_â_c", "temp")),
        precipitation_mm=np.where(is_trace, TRACE_MM, read_measure(batch, batch.find("precip_amount_mm"))),
        humidity_pct=read_measure(batch, batch.find("rel_hum")),
        wind_speed_mps=read_measure(batch, batch.find("wind_spd_km_h"), "km/h", "speed"),
        visibility_km=visibility_km,
        precipitation_flags=decode_words(read_text(batch, batch.find("weather"))).fill_dry(visibility_km),
    )
