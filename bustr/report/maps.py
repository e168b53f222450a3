"""A map of each agency's segments, shaded by speed and by error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.report.plots import round_numbers
from bustr.report.results import Results
from bustr_transit.arrow import flatten_lists, list_lengths
from schemas.split import of_agencies
from schemas.tables.network import SEGMENTS
from schemas.tables.results import SEGMENT_ERRORS
from schemas.tables.timetable import STOPS

_KM_PER_DEGREE = 111.2
_WIDTH, _MOST_HEIGHT, _MARGIN = 1000, 720, 30
_KERB = 1.4  # each direction is drawn this far to its own right, so that both show
_SHADES = 5
_BIAS_EDGES_PCT = np.array([-10, -3, 3, 10])
_SPOTS, _SPOT_SPACING_KM = 5, 1.5  # neighbouring segments share shingles, and so errors


class Spot(NamedTuple):
    """One of the places where the model errs most, in the map's own coordinates."""

    x: float
    y: float
    near: str
    mape: float
    bias_pct: float
    shingles: int


@dataclass(frozen=True)
class Map:
    """One agency's segments, ready for the template to draw as SVG."""

    agency_id: str
    width: int
    height: int
    paths: dict[str, str]  # by the CSS classes that shade them in each layer
    edges: dict[str, list[float]]  # between the shades of each layer
    spots: list[Spot]  # the worst places
    scale_km: float
    scale_width: float


def draw_maps(results: Results) -> list[Map]:
    """Draw a map for each agency, from the tables `segment_errors`, `segments` and `stops`."""
    lake, ours = results.run.lake, of_agencies(results.run.config)
    errors = lake.read(SEGMENT_ERRORS, [results.split.week], where=pc.field("run_id") == results.split.run_id)
    segments = lake.read(SEGMENTS, columns=["agency_id", "segment_id", "latitudes", "longitudes"], where=ours)
    segments = segments.filter(pc.is_in(segments["segment_id"], errors["segment_id"])).sort_by("segment_id")
    stops = lake.read(STOPS, where=ours).sort_by([("feed_id", "ascending"), ("stop_id", "ascending")])
    drawn = []
    for agency_id in results.agency_ids:
        of_agency = pc.field("agency_id") == agency_id
        if len(own := segments.filter(of_agency)):
            own_errors = errors.take(pc.index_in(own["segment_id"], errors["segment_id"]))
            least = results.run.config.evaluation.min_slice_rows
            drawn.append(_draw(agency_id, own, own_errors, stops.filter(of_agency), least))
    return drawn


def _draw(agency_id: str, segments: pa.Table, errors: pa.Table, stops: pa.Table, least_rows: int) -> Map:
    latitudes, longitudes = _take_ends(segments["latitudes"]), _take_ends(segments["longitudes"])
    origin = latitudes.mean(), longitudes[0, 0]
    ends_km = _project_km(latitudes, longitudes, origin)
    corner_km = complex(ends_km.real.min(), ends_km.imag.min())
    extent_km = np.maximum([np.ptp(ends_km.real), np.ptp(ends_km.imag)], 0.1)
    per_km = float(min((np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN) / extent_km))
    corner = complex((_WIDTH - extent_km[0] * per_km) / 2, _MARGIN)
    ends = (ends_km - corner_km) * per_km + corner
    ends += _KERB * 1j * np.exp(1j * np.angle(ends[1] - ends[0]))

    enough = errors["n"].to_numpy() >= least_rows
    layers = {
        "speed": errors["speed_mps"].to_numpy() * 3.6,
        "error": np.where(enough, errors["mape"].to_numpy(), np.nan),
        "bias": np.where(enough, errors["bias_pct"].to_numpy(), np.nan),
    }
    edges = {
        "speed": _choose_edges(layers["speed"]),
        "error": _choose_edges(layers["error"]),
        "bias": _BIAS_EDGES_PCT,
    }
    shades = {n: np.where(np.isnan(v), -1, np.digitize(v, edges[n])).tolist() for n, v in layers.items()}
    paths: dict[str, list[str]] = {}
    for at, (start, end) in enumerate(ends.T.tolist()):
        classes = " ".join(f"{name}{shade[at]}" for name, shade in shades.items() if shade[at] >= 0)
        paths.setdefault(classes, []).append(
            f"M{start.real:.1f} {start.imag:.1f} {end.real:.1f} {end.imag:.1f}"
        )

    stops_km = _project_km(stops["latitude"].to_numpy(), stops["longitude"].to_numpy(), origin)
    names = pc.coalesce(stops["stop_name"], stops["stop_id"])
    spots = []
    for at in _find_worst_places(layers["error"], ends_km[0]):
        near = names[int(abs(stops_km - ends_km[0, at]).argmin())].as_py() if len(stops) else ""
        row, place = errors.slice(at, 1).to_pylist()[0], ends[0, at]
        spots.append(Spot(round(place.real), round(place.imag), near, row["mape"], row["bias_pct"], row["n"]))
    scale_km = round_numbers(0, _WIDTH / per_km / 2)[1]
    return Map(
        agency_id,
        _WIDTH,
        round(extent_km[1] * per_km + 2 * _MARGIN),
        {classes: "".join(paths[classes]) for classes in sorted(paths)},
        {name: between.tolist() for name, between in edges.items()},
        spots,
        scale_km,
        round(scale_km * per_km),
    )


def _take_ends(lists: pa.ChunkedArray) -> np.ndarray:
    """Take each list's first and last element. A segment is short enough to draw as one stroke."""
    lengths = list_lengths(lists)
    after = np.cumsum(lengths)
    return flatten_lists(lists)[np.stack([after - lengths, after - 1])]


def _project_km(latitudes: np.ndarray, longitudes: np.ndarray, origin: tuple[float, float]) -> np.ndarray:
    """Project to complex numbers: east is the real part and south the imaginary, which is how SVG counts."""
    east = ((longitudes - origin[1] + 180) % 360 - 180) * np.cos(np.radians(origin[0]))
    return _KM_PER_DEGREE * (east + 1j * (origin[0] - latitudes))


def _choose_edges(values: np.ndarray) -> np.ndarray:
    """Choose the edges between shades so that each shade holds about as many segments."""
    known = values[~np.isnan(values)]
    return np.quantile(known, np.arange(1, _SHADES) / _SHADES).round(1) if len(known) else np.empty(0)


def _find_worst_places(mape: np.ndarray, places_km: np.ndarray) -> list[int]:
    """Find the segments of highest error, well apart from each other and all in the worse half."""
    known = mape[~np.isnan(mape)]
    left = np.where(mape >= (np.median(known) if len(known) else np.inf), mape, np.nan)
    found: list[int] = []
    while len(found) < _SPOTS and not np.isnan(left).all():
        found.append(int(np.nanargmax(left)))
        left[abs(places_km - places_km[found[-1]]) < _SPOT_SPACING_KM] = np.nan
    return found
