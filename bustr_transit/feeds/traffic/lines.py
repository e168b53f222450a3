"""A road's line from text: WKT, GeoJSON or an encoded polyline."""

import re

import numpy as np

_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_WKT = re.compile(r"(SRID=\d+;)?\s*(MULTI)?LINESTRING[\sZM]*\(.*\)$", re.IGNORECASE | re.DOTALL)
_WKT_POINT = re.compile(rf"[(,]\s*({_NUMBER})\s+({_NUMBER})", re.ASCII)
_GEOJSON = re.compile(r"""(\{.*LineString.*\}|\[\s*\[[-+\d\s.,"eE\[\]]*\])$""", re.DOTALL)
# The path for JSON keeps a file's numbers as text, and so quotes them. A bounding box has four or more.
_GEOJSON_POINT = re.compile(rf'\[\s*"?({_NUMBER})"?\s*,\s*"?({_NUMBER})"?\s*(?:,[^,\[\]]*)?\]', re.ASCII)
# Each number is some characters that carry on, then one that ends it.
_POLYLINE_NUMBER = re.compile(r"[_-~]{0,6}[?-^]")


def parse_line(text: str, polyline_decimals: int = 5) -> np.ndarray:
    """Parse a line as rows of latitude and longitude, its parts joined in order; none if it is no line."""
    for form, point in ((_WKT, _WKT_POINT), (_GEOJSON, _GEOJSON_POINT)):
        if form.match(text) and (points := point.findall(text)):
            return np.array(points, float)[:, ::-1]
    steps = _decode_polyline(text)
    points = steps.cumsum(axis=0) / 10**polyline_decimals
    # Routers write six decimals, which read as five fall off the globe almost everywhere.
    return points if is_on_earth(points) or polyline_decimals == 6 else points / 10


def is_on_earth(points: np.ndarray) -> bool:
    """Tell whether points make a line of two places or more. (0, 0) is what a missing position becomes."""
    in_range = (np.abs(points) <= (90, 180)).all() and points.any(axis=1).all()
    return bool(in_range and (points != points[:1]).any())


def _decode_polyline(text: str) -> np.ndarray:
    """Decode Google's polyline format as steps in latitude and longitude, still scaled to integers."""
    pieces = _POLYLINE_NUMBER.findall(text)
    if "".join(pieces) != text or len(pieces) % 2:
        return np.empty((0, 2))
    folded = [sum((ord(char) - 63 & 31) << 5 * at for at, char in enumerate(piece)) for piece in pieces]
    return np.array([~(number >> 1) if number & 1 else number >> 1 for number in folded]).reshape(-1, 2)
