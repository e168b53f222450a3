"""Which stretch of road each row of a speed table is about."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import list_rows
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.measures import read_floats
from bustr_transit.feeds.traffic.lines import is_on_earth, parse_line
from bustr_transit.feeds.values import read_ids, read_integers, read_text
from schemas.errors import InputError
from schemas.ids import content_id
from schemas.tables.observations import ROAD_LINKS

_Record = dict[str, Any]

_ENDS = {
    f"{end}_{axis}": tuple(
        name for word in words for short in shorts for name in (f"{word}_{short}", f"{short}_{word}")
    )
    for end, words in (("start", ("start", "from", "begin", "1")), ("end", ("end", "to", "2")))
    for axis, shorts in (
        ("latitude", ("latitude", "lat")),
        ("longitude", ("longitude", "lon", "lng", "long")),
    )
}
_NODES = {
    f"{end}_node_id": tuple(
        name
        for word in words
        for name in (f"osm_{word}_node_id", f"{word}_osm_id", f"{word}_node_id", f"{word}_node")
    )
    for end, words in (("from", ("start", "from")), ("to", ("end", "to")))
}
ALIASES = {
    "link_id": ("link_id", "segment_id", "tmc_code", "tmc", "link", "segment", "edge_id", "road_id"),
    "way_id": ("osm_way_id", "way_id", "osm_id", "way"),
    **_NODES,
    **_ENDS,
    "geometry": (
        *("geometry", "geometry_coordinates", "wkt", "geometry_wkt", "geojson", "the_geom", "geom"),
        *("polyline", "polyline6", "encoded_polyline", "shape", "line"),
    ),
}


class RoadLinks(NamedTuple):
    """The road link of each row of a batch, and where those road links are."""

    link_id: pa.Array  # of each row; null where it has neither an id nor a place
    is_placed: np.ndarray  # the row says where its link is
    is_garbled: np.ndarray  # it tries to, and fails
    links: pa.Table  # rows of `road_links`


def has_location_columns(columns: Mapping[str, str]) -> bool:
    """Tell whether the columns can locate a road link: by a way, a line, two nodes or two end points."""
    return any(columns.keys() >= set(fields) for fields in (["way_id"], ["geometry"], _NODES, _ENDS))


def read_road_links(batch: SourceBatch, columns: Mapping[str, str]) -> RoadLinks:
    """Read the road link that each row is about, raising an error if none can be located.

    `columns` is what `ALIASES` found, and has a `speed` unless the table only lists links.
    """
    given = pa.table(
        {
            "link_id": read_ids(batch, columns.get("link_id")),
            "way_id": read_ids(batch, columns.get("way_id")),
            **{field: read_integers(batch, columns.get(field)) for field in _NODES},
            **{field: pa.array(read_floats(batch, columns.get(field)), from_pandas=True) for field in _ENDS},
            "geometry": read_text(batch, columns.get("geometry")),
        }
    )
    # A table repeats few road links many times, so each is worked out once.
    records, link_of_row = _find_distinct_rows(given)

    decimals = 6 if columns.get("geometry", "").endswith("6") else 5
    places = [_find_place(record, decimals) for record in records]
    ids = [record.pop("link_id") for record in records]
    if "speed" in columns:
        ids = _name_links(ids, places)
    is_placed = np.array([bool(place) for place in places], bool)
    has_tried = np.array([any(value is not None for value in record.values()) for record in records], bool)
    if records and not is_placed.any() and (has_tried.all() or "speed" not in columns):
        raise _make_unplaced_error(batch, records[0])
    links = {
        link_id: {"agency_id": batch.agency.id, "link_id": link_id, **place}
        for link_id, place in zip(ids, places, strict=True)
        if link_id and place
    }
    return RoadLinks(
        pa.array(ids, pa.string()).take(link_of_row),
        is_placed[link_of_row],
        (has_tried & ~is_placed)[link_of_row],
        ROAD_LINKS.from_records(list(links.values())),
    )


def _find_distinct_rows(rows: pa.Table) -> tuple[list[_Record], np.ndarray]:
    """Return the distinct rows, and each row's index among them: [a, b, a] gives [a, b] and [0, 1, 0]."""
    numbered = rows.append_column("row", pa.array(np.arange(rows.num_rows)))
    distinct = numbered.group_by(rows.column_names, use_threads=False).aggregate([("row", "list")])
    members = distinct["row_list"].combine_chunks()
    indexes = list_rows(members)[np.argsort(members.flatten())]
    return distinct.drop_columns("row_list").to_pylist(), indexes


def _make_unplaced_error(batch: SourceBatch, example: _Record) -> InputError:
    if values := [str(value)[:60] for value in example.values() if value is not None]:
        return batch.make_error(
            f"no row has a place on the map; the first has {', '.join(values)}",
            "Give lines or end points in WGS 84 degrees, with longitude first in WKT and GeoJSON.",
        )
    return batch.make_error(
        f"none of its {batch.rows.num_rows:,} links has coordinates, so none can be put on a street",
        "Export it again with the start and end of each link.",
    )


def _find_place(record: _Record, polyline_decimals: int) -> _Record:
    """Return those columns of `road_links` that the record gives soundly."""
    place = {"way_id": record["way_id"]} if record["way_id"] else {}
    if all(record[field] is not None for field in _NODES):
        place |= {field: record[field] for field in _NODES}
    points = parse_line(record["geometry"] or "", polyline_decimals)
    if not is_on_earth(points):
        points = np.array([record[field] for field in _ENDS], float).reshape(2, 2)
    if is_on_earth(points):
        place |= {"latitudes": points[:, 0].tolist(), "longitudes": points[:, 1].tolist()}
    return place


def _name_links(ids: list[str | None], places: list[_Record]) -> list[str | None]:
    """Name a road link by its place if it has no id, or shares its id as a street's two sides may."""
    digests = [content_id(*place.items()) if place else None for place in places]
    digests_of: dict[str | None, set[str]] = {}
    for link_id, digest in zip(ids, digests, strict=True):
        digests_of.setdefault(link_id, set()).update([digest] if digest else [])
    return [
        f"{link_id}@{digest}" if link_id and digest and len(digests_of[link_id]) > 1 else link_id or digest
        for link_id, digest in zip(ids, digests, strict=True)
    ]
