"""Units as headers and settings spell them, and their conversion to the ones that the tables use."""

import re
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

Quantity = Literal["speed", "temperature", "depth", "distance"]

# Spellings, then what to add and multiply by to reach m/s, °C, mm and km.
_UNITS: dict[Quantity, dict[str, tuple[float, float]]] = {
    "speed": {
        "km/h|kmh|kph|kmph|km_h": (0, 1 / 3.6),
        "mph|mp/h|mi/h": (0, 0.44704),
        "m/s|mps|m_s|ms": (0, 1),
        "kn|kt|kts|knots": (0, 1852 / 3600),
    },
    "temperature": {"c|degc|celsius": (0, 1), "f|degf|fahrenheit": (-32, 5 / 9), "k|kelvin": (-273.15, 1)},
    "depth": {"mm": (0, 1), "cm": (0, 10), "in|inch|inches": (0, 25.4)},
    "distance": {
        "km": (0, 1),
        "m|metres|meters": (0, 0.001),
        "mi|mile|miles": (0, 1.609344),
        "ft|feet": (0, 0.0003048),
    },
}


def find_unit(title: str, quantity: Quantity) -> str | None:
    """Find the unit that ends a header, as in `Wind Spd (km/h)` or `speed_mph`."""
    for spellings in _UNITS[quantity]:
        if re.search(rf"(^|[^a-z0-9/]|º)({spellings})\W*$", title.lower()):
            return spellings.partition("|")[0]
    return None


def convert(values: pa.Array, unit: str, quantity: Quantity) -> pa.Array:
    """Convert values from `unit` to m/s, °C, mm or km."""
    shift, scale = next(way for spellings, way in _UNITS[quantity].items() if unit in spellings.split("|"))
    return pc.multiply(pc.add(values, float(shift)), float(scale))
