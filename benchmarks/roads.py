"""How well shapes are matched to roads, and how near routing between stops comes to the real shapes.

python -m benchmarks.roads GTFS OSM [--map FILE.png]
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import osmium

from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.geometry import Plane, distances_along, points_at, project
from bustr_transit.network.build import build_networks
from bustr_transit.network.model import Network
from schemas.config.agency import Agency
from schemas.config.network import NetworkRules
from schemas.config.platform import Storage

NEAR_M = 25.0
STEP_M = 10.0


def line_of(row: dict[str, Any], plane: Plane) -> np.ndarray:
    return plane.to_metres(row["latitudes"], row["longitudes"])


def sample(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points, so that a share of them is a share of length; and their distances along."""
    vertices_m = distances_along(line)
    along_m = np.arange(STEP_M / 2, vertices_m[-1], STEP_M)
    return points_at(line, vertices_m, along_m), along_m


def matched_points(network: Network, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Points of the shapes, and whether each is near the very piece of road that it was given."""
    roads = {row["segment_id"]: line_of(row, plane) for row in network.segments.to_pylist() if row["way_id"]}
    points, near = [], []
    for path in network.paths.to_pylist():
        if path["drawn_from"] == "shape":
            steps, along_m = sample(line_of(path, plane))
            parts = np.split(steps, np.searchsorted(along_m, path["segment_ends_m"][:-1]))
            points.append(steps)
            near += [
                project(roads[key], part).offset_m <= NEAR_M if key in roads else np.zeros(len(part), bool)
                for key, part in zip(path["segment_ids"], parts, strict=True)
            ]
    return np.vstack(points), np.concatenate(near)


def routed_points(routed: Network, drawn: Network, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Points of the paths made without shapes, and whether each is near its own pattern's real shape."""
    points, near = [], []
    for path, truth in zip(routed.paths.to_pylist(), drawn.paths.to_pylist(), strict=True):
        if truth["drawn_from"] == "shape":
            points.append(sample(line_of(path, plane))[0])
            near.append(project(line_of(truth, plane), points[-1]).offset_m <= NEAR_M)
    return np.vstack(points), np.concatenate(near)


def read_streets(osm: str, plane: Plane) -> list[np.ndarray]:
    """Every highway of the extract, whether or not bustr would drive it."""
    ways = osmium.FileProcessor(osm).with_locations().with_filter(osmium.filter.KeyFilter("highway"))
    located = (
        [(node.lat, node.lon) for node in way.nodes if node.location.valid()]
        for way in ways
        if isinstance(way, osmium.osm.Way)
    )
    return [plane.to_metres(*np.array(nodes).T) for nodes in located if nodes]


def is_inside(points: np.ndarray, streets: list[np.ndarray]) -> np.ndarray:
    """Extracts need not state their bounds, so take the box that holds a node of every way.

    A way that crosses the edge is kept whole, so the box around all nodes is far larger than the extract.
    """
    low = np.min([street.max(axis=0) for street in streets], axis=0)
    high = np.max([street.min(axis=0) for street in streets], axis=0)
    return ((points >= low) & (points <= high)).all(axis=1)


def draw_map(
    file: Path, streets: list[np.ndarray], results: dict[str, tuple[np.ndarray, np.ndarray]]
) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11 * len(results), 11), layout="tight")
    for at, (title, (points, near)) in enumerate(results.items(), 1):
        axes = figure.add_subplot(1, len(results), at, title=title, aspect="equal")
        axes.add_collection(LineCollection(streets, colors="0.8", linewidths=0.5))
        for shown, colour in ((near, "tab:blue"), (~near, "tab:red")):
            axes.plot(*points[shown].T, ".", color=colour, markersize=1)
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gtfs")
    parser.add_argument("osm")
    parser.add_argument("--map", type=Path, help="draw the result, misses in red; needs matplotlib")
    options = parser.parse_args()

    agency = Agency(id="benchmark", gtfs=options.gtfs, osm=options.osm)
    feed, _ = read_feeds(agency, Storage())[-1]
    plane = Plane.around(feed.stops["latitude"], feed.stops["longitude"])
    shapeless = replace(feed, shapes=feed.shapes.slice(0, 0))
    drawn, routed, straight = (
        build_networks([version], agency.model_copy(update={"osm": osm}), NetworkRules(), Storage())[0]
        for version, osm in ((feed, agency.osm), (shapeless, agency.osm), (shapeless, None))
    )
    streets = read_streets(options.osm, plane)
    results = {}
    for title, (points, near) in {
        "shapes near their matched road": matched_points(drawn, plane),
        "routed paths near the real shape": routed_points(routed, drawn, plane),
        "straight lines near the real shape": routed_points(straight, drawn, plane),
    }.items():
        inside = is_inside(points, streets)
        results[title] = points[inside], near[inside]
        print(
            f"{title}: {near[inside].mean():.1%} of {inside.sum() * STEP_M / 1000:,.0f} km inside the extract; "
            f"{near.mean():.1%} of all {len(near) * STEP_M / 1000:,.0f} km"
        )
    if options.map:
        draw_map(options.map, streets, dict(list(results.items())[:2]))


if __name__ == "__main__":
    main()
