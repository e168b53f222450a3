"""stops.txt and shapes.txt."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.feeds.gtfs.feed_files import FeedFiles
from bustr_transit.feeds.gtfs.fields import (
    is_blank,
    is_repeat,
    parse_counts,
    split_distances,
    split_into_lists,
)
from bustr_transit.geometry import Plane

# GTFS `location_type` of pathway nodes and boarding areas, which need no position.
_INSIDE_STATIONS = (3, 4)
# A lost sign or swapped coordinates put a point thousands of kilometres out, and a path would follow it.
# The median's multiple leaves room for a coach network that really spans a continent.
_FARTHEST_M, _FARTHEST_MEDIANS = 1_500_000.0, 10


def read_stops(feed_files: FeedFiles) -> pa.Table:
    """Read the usable stops, sorted by id, with `latitude` and `longitude` as numbers."""
    rows = feed_files["stops.txt"]
    rows = rows.filter(~np.isin(parse_counts(rows["location_type"]), _INSIDE_STATIONS))
    latitudes, longitudes = (
        feed_files.parse_numbers(rows, "stop_lat"),
        feed_files.parse_numbers(rows, "stop_lon"),
    )
    placed = is_plausible_position(latitudes, longitudes)
    kept = feed_files.filter_rows(
        "stops.txt",
        rows,
        missing_id=is_blank(rows["stop_id"]),
        bad_position=~placed,
        duplicate=is_repeat(index_in(rows["stop_id"], rows["stop_id"]), among=placed),
    )
    stops = rows.append_column("latitude", [latitudes]).append_column("longitude", [longitudes])
    return stops.filter(kept).sort_by("stop_id")


def read_shapes(feed_files: FeedFiles, wanted_ids: pa.ChunkedArray) -> pa.Table:
    """Read those of the wanted shapes that have two points or more, one row a shape."""
    rows = feed_files["shapes.txt"]
    shape_ids = pc.unique(wanted_ids).drop_null().sort()
    rows = rows.filter(pc.is_in(rows["shape_id"], shape_ids))
    shape, sequence = (
        index_in(rows["shape_id"], shape_ids),
        feed_files.parse_numbers(rows, "shape_pt_sequence"),
    )
    latitudes, longitudes = (
        feed_files.parse_numbers(rows, "shape_pt_lat"),
        feed_files.parse_numbers(rows, "shape_pt_lon"),
    )
    kept = feed_files.filter_rows(
        "shapes.txt",
        rows,
        bad_position=~is_plausible_position(latitudes, longitudes),
        bad_sequence=np.isnan(sequence),
    )
    order = np.flatnonzero(kept)[np.lexsort((sequence[kept], shape[kept]))]
    distances = feed_files.parse_numbers(rows, "shape_dist_traveled")
    shapes = pa.table(
        {
            "shape_id": shape_ids,
            "latitudes": split_into_lists(shape[order], len(shape_ids), latitudes[order]),
            "longitudes": split_into_lists(shape[order], len(shape_ids), longitudes[order]),
            "shape_dists": split_distances(shape[order], len(shape_ids), distances[order]),
        }
    )
    return shapes.filter(np.bincount(shape[order], minlength=len(shape_ids)) > 1)


def is_plausible_position(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Tell which points are not blank, not (0, 0) as exports write a blank, and not a continent away."""
    sound = (np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 180) & ((latitudes != 0) | (longitudes != 0))
    if sound.any():
        places = latitudes[sound], longitudes[sound]
        away_m = np.linalg.norm(Plane.around(*places).to_metres(*places), axis=1)
        sound[sound] = away_m <= max(_FARTHEST_M, _FARTHEST_MEDIANS * np.median(away_m))
    return sound
