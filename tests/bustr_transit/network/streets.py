"""Networks from routes that are drawn in metres east and north of a point on the equator."""

from dataclasses import replace

import numpy as np

from bustr_transit.network.build import build_networks
from schemas.config.agency import Agency
from schemas.config.network import NetworkRules
from schemas.config.platform import Storage
from tests.bustr_transit.feeds.gtfs.small import CALLS, feed_of

DEGREE_M = 111_195.08


def degrees(point):
    return point[1] / DEGREE_M, 9 + point[0] / DEGREE_M


def metres(row):
    return np.column_stack([np.array(row["longitudes"]) - 9, row["latitudes"]]) * DEGREE_M


def route(*shape, stops=None):
    return shape, stops or [shape[0], shape[-1]]


def feed(folder, **routes):
    files = {
        "routes": "route_id,route_type\n",
        "trips": "route_id,service_id,trip_id,shape_id\n",
        "stops": "stop_id,stop_lat,stop_lon\n",
        "shapes": "shape_id,shape_pt_sequence,shape_pt_lat,shape_pt_lon\n",
        "stop_times": CALLS,
    }
    for name, (shape, stops) in routes.items():
        files["routes"] += f"{name},3\n"
        files["trips"] += f"{name},week,{name},{name}\n"
        for at, point in enumerate(shape):
            files["shapes"] += "{},{},{:.9f},{:.9f}\n".format(name, at, *degrees(point))
        for at, point in enumerate(stops):
            files["stops"] += "{}{},{:.9f},{:.9f}\n".format(name, at, *degrees(point))
            files["stop_times"] += f"{name},8:{at:02},8:{at:02},{name}{at},{at},\n"
    return feed_of(folder, **files)


def networks(*feeds, osm=None):
    agency = Agency(id="lagoon", gtfs=".", osm=osm and str(osm))
    versions = [replace(version, precedence=at) for at, version in enumerate(feeds)]
    return build_networks(versions, agency, NetworkRules(), Storage())


def paths_of(network):
    """Each route's row of `paths`, with its rows of `segments`."""
    segments = {row["segment_id"]: row for row in network.segments.to_pylist()}
    return {
        row["route_id"]: row | {"segments": [segments[key] for key in row["segment_ids"]]}
        for row in network.paths.to_pylist()
    }


def paths(folder, osm=None, **routes):
    return paths_of(networks(feed(folder, **routes), osm=osm)[0])
