"""The ways of an OpenStreetMap extract that a bus may drive."""

import tempfile
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import osmium
import pyarrow.fs as pafs

from bustr_transit.geometry import Plane
from bustr_transit.network.roads import tags as tag_rules
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.storage import filesystem

_PER_DEGREE = 10**7  # osmium's unit of position
_REMEDY = "Set `osm` to an OpenStreetMap extract (.pbf, .osm, .osm.gz or .osm.bz2) that covers the routes."


@dataclass(frozen=True)
class Way:
    """One OpenStreetMap way, as a bus may drive it."""

    way_id: int
    road_class: str
    cost_per_m: float
    is_open: tuple[bool, bool]  # in the order of its nodes, and against it
    speed_limits_mps: tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Extract:
    """Ways laid end to end: `way_of`, `node_ids` and `points` have a row for each node of each way."""

    ways: list[Way]
    way_of: np.ndarray
    node_ids: np.ndarray
    points: np.ndarray
    signals: dict[int, str | None]  # by node id, the direction that it faces if it is for only one


def read_extract(location: str, storage: Storage, plane: Plane) -> Extract:
    """Read the roads and traffic signals of an OpenStreetMap file, local or in object storage."""
    files, path = filesystem(location, storage)
    if files.get_file_info(path).type != pafs.FileType.File:
        raise InputError(f"{location}: no such file", _REMEDY)
    with tempfile.TemporaryDirectory() as scratch:
        if "://" in location:  # osmium reads only local files
            local = str(Path(scratch) / Path(path).name)
            pafs.copy_files(path, local, source_filesystem=files)
            path = local
        try:
            extract = _read(path, plane)
        except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
            raise InputError(f"{location}: not readable as OpenStreetMap data: {error}", _REMEDY) from error
    if not extract.ways:
        raise InputError(f"{location}: it has no road that a bus may drive", _REMEDY)
    return extract


def _read(path: str, plane: Plane) -> Extract:
    ways: list[Way] = []
    nodes = array("q")
    counts = []
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()

    def read_highways(kind: osmium.osm.osm_entity_bits) -> Iterable[Any]:
        located = osmium.FileProcessor(path, kind).with_filter(locations)
        return located.with_filter(osmium.filter.KeyFilter("highway"))

    # Nodes have a pass of their own, since Overpass lists them after the ways.
    signals = {
        node.id: node.tags.get("traffic_signals:direction") or node.tags.get("direction")
        for node in read_highways(osmium.osm.NODE)
        if "traffic_signals" in node.tags["highway"]
    }
    for item in read_highways(osmium.osm.WAY):
        if way := _describe(item.id, dict(_iterate(item.tags))):
            for stretch in _split_at_missing_nodes(item):
                ways.append(way)
                counts.append(len(stretch) // 3)
                nodes.extend(stretch)
    way_of = np.repeat(np.arange(len(ways)), counts)
    node_ids, north, east = np.array(nodes).reshape(-1, 3).T
    return Extract(ways, way_of, node_ids, plane.to_metres(north / _PER_DEGREE, east / _PER_DEGREE), signals)


def _iterate(listed: Any) -> Iterable[Any]:
    """Iterate without passing the end, where osmium throws a C++ exception that costs more than the loop."""
    return islice(listed, len(listed))


def _describe(way_id: int, tags: dict[str, str]) -> Way | None:
    if (cost := tag_rules.read_cost_per_m(tags)) is None:
        return None
    forward, backward = (tag_rules.read_speed_limit_mps(tags, way) for way in ("forward", "backward"))
    return Way(way_id, tags["highway"], cost, tag_rules.read_directions(tags), (forward, backward))


def _split_at_missing_nodes(way: osmium.osm.Way) -> list[list[int]]:
    """Split a way where it leaves the extract. Each stretch is a flat list: id, y, x, id, y, x..."""
    stretches: list[list[int]] = [[]]
    for node in _iterate(way.nodes):
        place = node.location
        if not place.valid():
            stretches.append([])
        elif not stretches[-1] or stretches[-1][-3] != node.ref:
            stretches[-1] += node.ref, place.y, place.x
    return [stretch for stretch in stretches if len(stretch) > 3]
