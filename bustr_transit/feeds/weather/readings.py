"""What each weather layout yields, and the marks and clocks that layouts have in common."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import matches, read_floats, with_column
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.units import Quantity, convert
from bustr_transit.feeds.values import read_numbers, read_text
from bustr_transit.feeds.weather.precipitation_codes import PrecipitationFlags

# Wet, but less than the 0.1 mm that the finest gauge can show.
TRACE_MM = 0.05
_THOUSANDS = r"^[1-9]\d?\.\d{3}$"
_MISSING = r"(?i)^(m|mm|\*+|-+|\.|na|n/a|#n/a|nan|null|none|<na>|\\n|-99+([.,][09]+)?|999+([.,][09]+)?)$"


@dataclass(frozen=True)
class WeatherReadings:
    """A value for each row of a batch. NaN is missing, and infinity stands for text that is no number."""

    station_id: pa.Array
    event_time: pa.Array
    latitude: np.ndarray
    longitude: np.ndarray
    temperature_c: np.ndarray
    precipitation_mm: np.ndarray
    humidity_pct: np.ndarray
    wind_speed_mps: np.ndarray
    visibility_km: np.ndarray
    precipitation_flags: PrecipitationFlags
    is_summary: np.ndarray | bool = False  # of a day or a month


def read_measure(
    batch: SourceBatch, column: str | None, unit: str | None = None, quantity: Quantity | None = None
) -> np.ndarray:
    """Read a column, converted from `unit`. `T` is a trace, `V` marks a variable value, `s` a suspect one."""
    text = read_text(batch, column)
    in_small_units = unit in ("m", "ft")  # where 9999 is a visibility, and a comma may group thousands
    absent = matches(text, _MISSING) & ~(in_small_units & matches(text, r"^9"))
    absent |= matches(text, r"[\dT]V?s$") | matches(text.fill_null(""), "^$")
    name = column or "absent"
    bare = pc.replace_substring_regex(text, r"(\d)(V|\s*%)$", r"\1")
    if in_small_units and matches(bare.filter(matches(bare, r"\.")), _THOUSANDS).all():
        bare = pc.replace_substring(bare, ".", "")  # no one measures visibility to the millimetre
    numbers = read_numbers(with_column(batch, name, bare), name, below_thousand=not in_small_units)
    if unit and quantity:
        numbers = convert(numbers, unit, quantity)
    values = numbers.fill_null(np.inf).to_numpy()
    if quantity == "depth":
        values = np.where(matches(text, r"(?i)^(t|tr|trace)$"), TRACE_MM, values)
    return np.where(absent, np.nan, values)


def find_step_s(times_s: np.ndarray) -> float:
    """Find the time from one reading to the next, if it is mostly the same; else NaN."""
    steps_s, counts = np.unique(np.diff(np.unique(times_s)), return_counts=True)
    return steps_s[counts.argmax()] if counts.size and counts.max() > counts.sum() / 2 else np.nan


def read_position(batch: SourceBatch) -> dict[str, np.ndarray]:
    """Read the station's `latitude` and `longitude`."""
    return {
        "latitude": read_floats(batch, batch.find("latitude", "lat", "latitude_y")),
        "longitude": read_floats(batch, batch.find("longitude", "lon", "longitude_x")),
    }


def read_shifted_instants(batch: SourceBatch, column: str | None, offsets_s: np.ndarray) -> pa.Array:
    """Read clocks that run `offsets_s` ahead of UTC. A time that states its own offset keeps it."""
    # A time that states its offset reads the same in any two zones.
    as_utc, as_other = (read_instants(batch, column, zone) for zone in ("UTC", "Etc/GMT-1"))
    shifted = pc.subtract(
        as_utc, pa.array(offsets_s, from_pandas=True).cast(pa.int64()).cast(pa.duration("s"))
    )
    return pc.if_else(pc.equal(as_utc, as_other), as_utc, shifted)


def find_standard_offsets_s(batch: SourceBatch, column: str | None, timezone: str) -> np.ndarray:
    """Find the offset of Local Standard Time at each row: that of the zone, less any summer time."""
    days = pc.floor_temporal(read_instants(batch, column, "UTC"), unit="day").dictionary_encode()
    zone = ZoneInfo(batch.agency.weather_timezone or timezone)
    offsets_s = [_find_standard_offset_s(day.astimezone(zone)) for day in days.dictionary.to_pylist()]
    return to_floats(pa.array(offsets_s, pa.float64()).take(days.indices))


def _find_standard_offset_s(moment: datetime) -> float:
    ahead = moment.replace(tzinfo=UTC) - moment
    return (ahead - max(moment.dst() or timedelta(), timedelta())).total_seconds()
