"""What a way's OpenStreetMap tags mean for a bus."""

import re
from collections.abc import Mapping

# The cost of a metre on each class of road when routing between stops: buses keep to the larger streets.
# A ramp (`primary_link`) costs what its road does.
_COST_PER_M = {
    "busway": 0.8,
    "bus_guideway": 0.8,
    "motorway": 1.0,
    "trunk": 1.0,
    "primary": 1.0,
    "secondary": 1.0,
    "tertiary": 1.1,
    "unclassified": 1.4,
    "residential": 1.4,
    "road": 1.4,
    "living_street": 2.0,
    "service": 2.0,
}
# Buses drive these only where the tags let them in.
_BY_PERMISSION = {"pedestrian", "track"}
_BUS_MODES = ("bus", "psv")
_ACCESS_KEYS = (*_BUS_MODES, "motor_vehicle", "vehicle", "access")  # the most specific first
_ALLOWED = {"yes", "designated", "permissive", "official", "only"}
# Depots and bus stations are often tagged private though routes enter them, so they only cost more.
_RESTRICTED = {"private", "destination", "customers", "delivery", "permit"}
_RESTRICTED_FACTOR = 2.0
_MPS_PER_UNIT = {"": 1 / 3.6, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704}


def read_cost_per_m(tags: Mapping[str, str]) -> float | None:
    """Read the routing cost of a metre of a way, where a main road costs 1. None if it is closed to buses."""
    road_class = tags.get("highway", "").removesuffix("_link")
    if tags.get("area") == "yes" or (road_class not in _COST_PER_M and road_class not in _BY_PERMISSION):
        return None
    key = next((key for key in _ACCESS_KEYS if key in tags), None)
    access = tags[key] if key else None
    if (key in _BUS_MODES and access in _ALLOWED) or tags.get("service") == "bus":
        return min(_COST_PER_M.get(road_class, 1.0), 1.0)
    if road_class in ("busway", "bus_guideway") and key not in _BUS_MODES:
        return _COST_PER_M[road_class]
    if road_class in _BY_PERMISSION or access in ("no", "emergency", "agricultural", "forestry"):
        return None
    return _COST_PER_M[road_class] * (_RESTRICTED_FACTOR if access in _RESTRICTED else 1.0)


def read_directions(tags: Mapping[str, str]) -> tuple[bool, bool]:
    """Read whether a bus may drive a way in the order of its nodes, and against it."""
    implied = tags.get("junction") in ("roundabout", "circular") or tags.get("highway") == "motorway"
    general = tags.get("oneway", "yes" if implied else "no")
    oneway = next((tags[key] for key in ("oneway:bus", "oneway:psv") if key in tags), general)
    if any(value.startswith("opposite") for key, value in tags.items() if key.startswith("busway")):
        return True, True
    return (
        oneway not in ("-1", "reverse") or _has_bus_lane(tags, "forward"),
        oneway not in ("yes", "true", "1") or _has_bus_lane(tags, "backward"),
    )


def _has_bus_lane(tags: Mapping[str, str], direction: str) -> bool:
    return any(
        tags.get(f"lanes:{mode}:{direction}", "0") != "0"
        or tags.get(f"{mode}:{direction}") in _ALLOWED
        or not _ALLOWED.isdisjoint(tags.get(f"{mode}:lanes:{direction}", "").split("|"))
        for mode in _BUS_MODES
    )


def read_speed_limit_mps(tags: Mapping[str, str], direction: str) -> float | None:
    """Read the limit for a bus driving `forward` or `backward`. None unless it is given as a number."""
    for key in ("maxspeed:bus", f"maxspeed:{direction}", "maxspeed"):
        found = re.match(r"(\d+(?:\.\d+)?) *([a-z/]*)", tags.get(key, ""))
        if found and found[2] in _MPS_PER_UNIT and float(found[1]) > 0:
            return float(found[1]) * _MPS_PER_UNIT[found[2]]
    return None
