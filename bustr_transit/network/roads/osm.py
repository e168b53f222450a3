"""The ways of an OpenStreetMap extract that a bus may drive."""

import tempfile
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import osmium
import pyarrow.fs as pafs

from bustr_transit.geometry import Plane
from bustr_transit.network.roads import tags as meaning
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.storage import filesystem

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
    signals: dict[int, str]  # by node id, the direction that it faces: `forward`, `backward` or `both`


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
    signals = {}
    counts, node_ids, degrees = array("q"), array("q"), array("d")
    highways = osmium.FileProcessor(path, osmium.osm.NODE | osmium.osm.WAY).with_locations()
    for item in highways.with_filter(osmium.filter.KeyFilter("highway")):
        if isinstance(item, osmium.osm.Node) and "traffic_signals" in item.tags["highway"]:
            facing = item.tags.get("traffic_signals:direction")
            signals[item.id] = facing if facing in ("forward", "backward") else "both"
        elif isinstance(item, osmium.osm.Way) and (way := _describe(item.id, dict(item.tags))):
            for run in _located_runs(item):
                ways.append(way)
                counts.append(len(run))
                node_ids.extend(node.ref for node in run)
                degrees.extend(value for node in run for value in (node.lat, node.lon))
    way_of = np.repeat(np.arange(len(ways)), counts)
    return Extract(ways, way_of, np.array(node_ids), plane.to_metres(degrees[::2], degrees[1::2]), signals)


def _describe(way_id: int, tags: dict[str, str]) -> Way | None:
    if (cost := meaning.cost_per_m(tags)) is None:
        return None
    limits = meaning.speed_limit_mps(tags, "forward"), meaning.speed_limit_mps(tags, "backward")
    return Way(way_id, tags["highway"], cost, meaning.directions(tags), limits)


def _located_runs(way: osmium.osm.Way) -> list[list[osmium.osm.NodeRef]]:
    """An extract leaves out the nodes beyond its edge, which may break a way into several runs."""
    runs: list[list[osmium.osm.NodeRef]] = [[]]
    for node in way.nodes:
        if not node.location.valid():
            runs.append([])
        elif not runs[-1] or runs[-1][-1].ref != node.ref:
            runs[-1].append(node)
    return [run for run in runs if len(run) > 1]
