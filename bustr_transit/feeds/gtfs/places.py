"""stops.txt and shapes.txt."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs.fields import counts_of, is_blank, is_repeat, lists_of, positions_in
from bustr_transit.feeds.gtfs.sheets import Sheets
from bustr_transit.geometry import Plane

# GTFS `location_type` of pathway nodes and boarding areas, which need no position.
_INSIDE_STATIONS = (3, 4)
# A lost sign or swapped coordinates put a point thousands of kilometres out, and a path would follow it.
# The median's multiple leaves room for a coach network that really spans a continent.
_FARTHEST_M, _FARTHEST_MEDIANS = 1_500_000.0, 10


def read_stops(sheets: Sheets) -> pa.Table:
    rows = sheets["stops.txt"]
    rows = rows.filter(~np.isin(counts_of(rows["location_type"]), _INSIDE_STATIONS))
    latitudes, longitudes = sheets.numbers(rows, "stop_lat"), sheets.numbers(rows, "stop_lon")
    placed = _is_a_place(latitudes, longitudes)
    kept = sheets.sift(
        "stops.txt",
        rows,
        missing_id=is_blank(rows["stop_id"]),
        bad_position=~placed,
        duplicate=is_repeat(positions_in(rows["stop_id"], rows["stop_id"]), among=placed),
    )
    stops = rows.append_column("latitude", [latitudes]).append_column("longitude", [longitudes])
    return stops.filter(kept).sort_by("stop_id")


def read_shapes(sheets: Sheets, wanted_ids: pa.ChunkedArray) -> pa.Table:
    """Those of the wanted shapes that have two points or more."""
    rows = sheets["shapes.txt"]
    shape_ids = pc.unique(wanted_ids).drop_null().sort()
    rows = rows.filter(pc.is_in(rows["shape_id"], shape_ids))
    shape, sequence = positions_in(rows["shape_id"], shape_ids), sheets.numbers(rows, "shape_pt_sequence")
    latitudes, longitudes = sheets.numbers(rows, "shape_pt_lat"), sheets.numbers(rows, "shape_pt_lon")
    kept = sheets.sift(
        "shapes.txt", rows, bad_position=~_is_a_place(latitudes, longitudes), bad_sequence=np.isnan(sequence)
    )
    order = np.flatnonzero(kept)[np.lexsort((sequence[kept], shape[kept]))]
    shapes = pa.table(
        {
            "shape_id": shape_ids,
            "latitudes": lists_of(shape[order], len(shape_ids), latitudes[order]),
            "longitudes": lists_of(shape[order], len(shape_ids), longitudes[order]),
        }
    )
    return shapes.filter(np.bincount(shape[order], minlength=len(shape_ids)) > 1)


def _is_a_place(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Not blank, not (0, 0) as exports write a blank, and not a continent away from the rest."""
    sound = (np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 180) & ((latitudes != 0) | (longitudes != 0))
    if sound.any():
        places = latitudes[sound], longitudes[sound]
        away_m = np.linalg.norm(Plane.around(*places).to_metres(*places), axis=1)
        sound[sound] = away_m <= max(_FARTHEST_M, _FARTHEST_MEDIANS * np.median(away_m))
    return sound
