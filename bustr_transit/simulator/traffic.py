"""What slows buses down: weather, rush hours, incidents. Also what the weather station and speed feed say."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from bustr_transit.simulator import streets
from bustr_transit.simulator.service import FIRST_DAY
from bustr_transit.simulator.streets import BLOCK_STEPS, BLOCKS, EAST, SIDE_BLOCKS, WEST, Borough
from schemas.weeks import service_day_origin_s

SLOT_S = 900
# A service day has 30 hours, which holds the owl bus's way home.
_HOURS = np.arange(0, 30, SLOT_S / 3600)
_FIRST_HOUR_S = int(service_day_origin_s(FIRST_DAY, streets.TIMEZONE))
# The speed feed covers the middle of Main Street, every half hour from 05:30 to 25:00.
_FEED_BLOCKS = np.arange(2, 12)
_FEED_SLOTS = np.arange(22, 101, 2)


class Climate:
    """Spring weather, by the hour, with showers that last about five hours."""

    def __init__(self, random: np.random.Generator, days: int) -> None:
        hours = np.arange(24 * days + 8)
        wetness, warmth, wind = (_draw_drift(random, (len(hours),), memory) for memory in (0.88, 0.98, 0.9))
        self._rain_mm = np.round(4.0 * np.maximum(wetness - 1.15, 0), 1)
        season_c = 17 - 8 * np.cos(2 * np.pi * hours / (24 * 365))
        self._temperature_c = season_c + 4 * np.sin(2 * np.pi * (hours - 9) / 24) + 2 * warmth
        self._humidity_pct = np.clip(68 + 18 * wetness, 20, 100)
        self._wind_mps = 3.5 * np.exp(0.4 * wind)

    def get_rain_mm_per_h(self, epoch_s: np.ndarray) -> np.ndarray:
        """Look up how hard it rains at each instant."""
        return self._rain_mm[((epoch_s - _FIRST_HOUR_S) // 3600).astype(int)]

    def list_readings(self) -> pa.Table:
        """List each hour's weather, as the station reports it when the hour ends."""
        count = len(self._rain_mm)
        return pa.table(
            {
                "station_id": ["airfield"] * count,
                "time": _format_iso(_FIRST_HOUR_S + 3600 * np.arange(1, count + 1)),
                "latitude": [streets.ORIGIN_LATITUDE] * count,
                "longitude": [streets.ORIGIN_LONGITUDE] * count,
                "temperature_c": self._temperature_c.round(1),
                "precipitation_mm": self._rain_mm,
                "humidity_pct": self._humidity_pct.round(),
                "wind_speed_mps": self._wind_mps.round(1),
                "visibility_km": (16 / (1 + self._rain_mm)).round(1),
            }
        )


@dataclass(frozen=True)
class Traffic:
    """Car speeds and demand for buses in one borough on one service day, in slots of `SLOT_S`."""

    origin_s: int
    speed_mps: np.ndarray  # of cars, by block and slot
    demand: np.ndarray  # riders by slot, where 1 is a dry weekday noon


def draw_traffic(random: np.random.Generator, borough: Borough, day: date, climate: Climate) -> Traffic:
    """Draw a day's traffic from the rush hours, the rain, random drift and incidents."""
    origin_s = int(service_day_origin_s(day, streets.TIMEZONE))
    wet = np.tanh(climate.get_rain_mm_per_h(origin_s + _HOURS * 3600) / 1.5)
    usual_load = _compute_load(day) * random.lognormal(0, 0.1)
    # The load drifts for hours, in the whole borough and on each side of each street.
    drift = _draw_drift(random, (SIDE_BLOCKS, 4, len(_HOURS)), 0.9)
    # A street keeps one drift along its length: by y for east and west (even headings), else by x.
    street_drift = np.where(np.arange(4)[:, None] % 2 == 0, drift[None], drift[:, None])
    load = usual_load[None, None] * np.exp(
        0.22 * street_drift + 0.14 * _draw_drift(random, _HOURS.shape, 0.95)
    )
    # Delay grows faster than load, as on real roads, and rain takes capacity away.
    congestion = 0.75 * borough.crowding[..., None] * (load * (1 + 0.25 * wet)) ** 2
    speed_mps = borough.free_speed_mps[..., None] * (1 - 0.12 * wet) / (1 + np.minimum(congestion, 3))
    _add_incidents(random, speed_mps)
    demand = (0.15 + 1.5 * usual_load.mean(axis=0)) * (1 + 0.3 * wet)
    return Traffic(origin_s, speed_mps.reshape(-1, len(_HOURS)), demand)


def draw_speed_feed(random: np.random.Generator, borough: Borough, traffic: Traffic) -> pa.Table:
    """Draw the speed feed's rows: a noisy reading of the slot that has just ended, with some missing."""
    x, heading, slot = (grid.ravel() for grid in np.meshgrid(_FEED_BLOCKS, [EAST, WEST], _FEED_SLOTS))
    y = np.full_like(x, streets.MAIN_STREET_Y // BLOCK_STEPS)
    block = np.ravel_multi_index((x, y, heading), BLOCKS)
    columns = {"link_id": np.char.add(borough.make_id("-"), block.astype(str))}
    for end, beyond in (("start", heading == WEST), ("end", heading == EAST)):
        latitudes, longitudes = streets.to_degrees(borough.to_metres(np.c_[x + beyond, y] * BLOCK_STEPS))
        columns |= {f"{end}_latitude": latitudes.round(6), f"{end}_longitude": longitudes.round(6)}
    speed_kmh = 3.6 * traffic.speed_mps[block, slot - 1] * random.lognormal(0, 0.06, len(block))
    rows = pa.table(
        columns | {"time": _format_iso(traffic.origin_s + slot * SLOT_S), "speed_kmh": speed_kmh.round(1)}
    )
    return rows.filter(random.random(len(block)) > 0.03)


def _compute_load(day: date) -> np.ndarray:
    """Compute the usual load by heading and slot, about 1 at a peak. Mornings flow east and north."""

    def peak(hour: float, width_h: float) -> np.ndarray:
        return np.exp(-0.5 * ((_HOURS - hour) / width_h) ** 2)

    if day.weekday() >= 5:
        return np.tile(0.1 + 0.45 * peak(14, 3.5), (4, 1))
    morning = np.array([0.75, 0.75, 0.45, 0.45])[:, None]
    return 0.1 + 0.4 * peak(13, 4.5) + morning * peak(8, 0.9) + (1.15 - morning) * peak(17.2, 1.1)


def _add_incidents(random: np.random.Generator, speed_mps: np.ndarray) -> None:
    """Add crashes and parked vans, each slowing three blocks of one side of a street for up to two hours."""
    for _ in range(random.poisson(3)):
        x, y, heading = (int(random.integers(*span)) for span in ((1, 11), (1, 7), (0, 4)))
        if random.random() < 0.3:
            y, heading = streets.MAIN_STREET_Y // BLOCK_STEPS, random.choice([EAST, WEST])
        wide, high = (3, 1) if heading in (EAST, WEST) else (1, 3)
        first = random.integers(6 * 3600 // SLOT_S, 21 * 3600 // SLOT_S)
        slots = slice(first, first + random.integers(2, 9))
        speed_mps[x : x + wide, y : y + high, heading, slots] *= random.uniform(0.25, 0.55)


def _draw_drift(random: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Draw noise of unit variance that keeps the share `memory` from step to step of its last axis."""
    values = random.standard_normal(shape[::-1])
    values[1:] *= np.sqrt(1 - memory**2)
    for step in range(1, len(values)):
        values[step] += memory * values[step - 1]
    return values.T


def _format_iso(epoch_s: np.ndarray) -> np.ndarray:
    return np.datetime_as_string(epoch_s.astype("datetime64[s]"), timezone="UTC")
