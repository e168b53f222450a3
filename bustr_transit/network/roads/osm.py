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
from bustr_transit.network.roads import tags as meaning
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.storage import filesystem

_PER_DEGREE = 10**7  # osmium's unit of position
_REMEDY = "Set `osm` to an OpenStreetMap extract (.pbf, .osm, .osm.gz or .osm.bz2) that covers the routes."


@dataclass(frozen=True)
class Way:
    way_id: int
    road_class: str
    cost_per_m: float
    is_open: tuple[bool, bool]  # in the order of its nodes, and against it
    speed_limits_mps: tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Extract:
    """`way_of`, `node_ids` and `points` have a row per node of each way, in order."""

    ways: list[Way]
    way_of: np.ndarray
    node_ids: np.ndarray
    points: np.ndarray
    signals: dict[int, str | None]  # by node id, the direction that it faces if it is for only one


def read_extract(location: str, storage: Storage, plane: Plane) -> Extract:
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

    def highways(kind: osmium.osm.osm_entity_bits) -> Iterable[Any]:
        located = osmium.FileProcessor(path, kind).with_filter(locations)
        return located.with_filter(osmium.filter.KeyFilter("highway"))

    # Nodes have a pass of their own, since Overpass lists them after the ways.
    signals = {
        node.id: node.tags.get("traffic_signals:direction") or node.tags.get("direction")
        for node in highways(osmium.osm.NODE)
        if "traffic_signals" in node.tags["highway"]
    }
    for item in highways(osmium.osm.WAY):
        if way := _describe(item.id, dict(_items(item.tags))):
            for run in _located_runs(item):
                ways.append(way)
                counts.append(len(run) // 3)
                nodes.extend(run)
    way_of = np.repeat(np.arange(len(ways)), counts)
    node_ids, north, east = np.array(nodes).reshape(-1, 3).T
    return Extract(ways, way_of, node_ids, plane.to_metres(north / _PER_DEGREE, east / _PER_DEGREE), signals)


def _items(listed: Any) -> Iterable[Any]:
    """Stops at the last item: osmium ends a loop with a C++ exception, which costs more than the loop."""
    return islice(listed, len(listed))


def _describe(way_id: int, tags: dict[str, str]) -> Way | None:
    if (cost := meaning.cost_per_m(tags)) is None:
        return None
    limits = meaning.speed_limit_mps(tags, "forward"), meaning.speed_limit_mps(tags, "backward")
    return Way(way_id, tags["highway"], cost, meaning.directions(tags), limits)


def _located_runs(way: osmium.osm.Way) -> list[list[int]]:
    """Flat lists of each node's id, y and x. Nodes missing beyond an extract's edge break a way into runs."""
    runs: list[list[int]] = [[]]
    for node in _items(way.nodes):
        place = node.location
        if not place.valid():
            runs.append([])
        elif not runs[-1] or runs[-1][-3] != node.ref:
            runs[-1] += node.ref, place.y, place.x
    return [run for run in runs if len(run) > 3]
