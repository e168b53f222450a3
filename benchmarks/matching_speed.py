"""Matching pings to a known pattern on one core, beside fastmm, in a simulated city.

python -m benchmarks.matching_speed [SIMULATED_FOLDER]

Both get the same pings: those of buses on a trip, with the true trip named. Indexes and compiled code are
ready before the clock starts. fastmm gets a network for each pattern, and its inputs are built and its
results read off the clock. Ours runs from an Arrow table in degrees to the same result, a place for each
ping. `whole` goes on to trips, stop visits, traversals and all five output tables.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import fastmm
import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.matching_city import PING_KEY, City
from bustr_transit.geometry import Plane
from bustr_transit.matching.matcher import Matcher
from bustr_transit.matching.path_index import PathIndex
from bustr_transit.matching.placer import Placer
from bustr_transit.matching.schedule import Schedule
from bustr_transit.simulator.city import simulate
from schemas.tables.movement import MATCHED_PINGS
from schemas.tables.observations import PINGS

_Result = TypeVar("_Result")

_REPEATS = 5
_CLOSE_M = 25
_FASTMM_SETTINGS = {
    "max_candidates": 4,
    "candidate_search_radius": 60,
    "gps_error": 10,
    "reverse_tolerance": 40,
}
_FASTMM_LONGEST_HOP_M = 5000


def measure(folder: Path | None = None) -> dict[str, float]:
    """Measure both rates, their ratio and accuracy, in a simulated city's folder or else in a new city."""
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            simulate(folder := Path(scratch) / "city", weeks=4)
        city = City.load(folder)
        pings = _select_pings_on_trips(city)
        ours_s, whole_s, ours_m = _time_bustr(city, pings)
        theirs_s, theirs_m = _time_fastmm(city, pings, Path(scratch))
    metrics = {"pings": float(len(pings)), "ratio": theirs_s / ours_s}
    metrics |= {"whole_ratio": theirs_s / whole_s, "whole_pings_per_s": len(pings) / whole_s}
    for name, seconds, along_m in [("bustr", ours_s, ours_m), ("fastmm", theirs_s, theirs_m)]:
        errors_m = np.abs(along_m - pings.along_m.to_numpy())
        metrics[f"{name}_pings_per_s"] = len(pings) / seconds
        metrics[f"{name}_within_{_CLOSE_M}_m_pct"] = 100 * float(np.mean(errors_m <= _CLOSE_M))
        metrics[f"{name}_median_error_m"] = float(np.nanmedian(errors_m))
    return metrics


def _select_pings_on_trips(city: City) -> pd.DataFrame:
    truth = city.read_truth("pings").drop_duplicates(PING_KEY).query("state == 'trip'")
    pings = city.observations.drop_columns("trip_id").to_pandas()
    return pings.merge(truth[[*PING_KEY, "service_date", "trip_id", "along_m"]], on=PING_KEY)


def _time_bustr(city: City, pings: pd.DataFrame) -> tuple[float, float, np.ndarray]:
    """Return the seconds to place the pings, the seconds to match them whole, and each one's `along_m`."""
    table = PINGS.conform(pa.Table.from_pandas(pings)).combine_chunks()
    placer, matcher = (
        Placer(Schedule(PathIndex(city.networks)), city.rules),
        Matcher(city.networks, city.rules),
    )
    placing_s, _ = _time_best(lambda: placer.place(table))
    whole_s, rows = _time_best(lambda: matcher.match_pings(table))
    placed = pings[PING_KEY].merge(rows[MATCHED_PINGS].to_pandas(), "left", on=PING_KEY)
    return placing_s, whole_s, placed.along_m.to_numpy()


def _time_fastmm(city: City, pings: pd.DataFrame, cache: Path) -> tuple[float, np.ndarray]:
    """Return the seconds to place the pings, and each one's `along_m`."""
    plane = Plane.around(pings.latitude, pings.longitude)
    paths = {path["pattern_id"]: path for network in city.networks for path in network.paths.to_pylist()}
    trips = pd.concat(network.feed.trips.to_pandas() for network in city.networks)
    patterns = dict(zip(trips.trip_id, trips.pattern_id, strict=True))
    # A matcher does not keep its network alive, and crashes without it.
    networks = {name: _build_fastmm_network(path, plane) for name, path in paths.items()}
    mode = fastmm.TransitionMode.SHORTEST
    matchers = {
        name: fastmm.FastMapMatch(network, mode, _FASTMM_LONGEST_HOP_M, cache_dir=cache)
        for name, network in networks.items()
    }
    points = plane.to_metres(pings.latitude, pings.longitude)
    trajectories = [
        (patterns[trip_id], rows, fastmm.Trajectory.from_xy_tuples(list(map(tuple, points[rows]))))
        for (trip_id, *_), rows in pings.groupby(["trip_id", "service_date", "vehicle_id"]).indices.items()
    ]
    seconds, results = _time_best(
        lambda: [matchers[name].match(points, **_FASTMM_SETTINGS) for name, _, points in trajectories]
    )

    along_m = np.full(len(pings), np.nan)
    for (name, rows, _), result in zip(trajectories, results, strict=True):
        for hop in (hop for part in result.subtrajectories for hop in part.segments):
            for end, edge in [(hop.p0, hop.edges[0]), (hop.p1, hop.edges[-1])]:
                edge_m = paths[name]["points_along_m"][edge.edge_id]
                along_m[rows[end.trajectory_index]] = edge_m + end.offset_from_start_of_edge
    return seconds, along_m


def _build_fastmm_network(path: dict[str, Any], plane: Plane) -> fastmm.Network:
    line = plane.to_metres(path["latitudes"], path["longitudes"]).tolist()
    network = fastmm.Network()
    for edge in range(len(line) - 1):
        network.add_edge(edge, source=edge, target=edge + 1, geom=[tuple(line[edge]), tuple(line[edge + 1])])
    network.finalize()
    return network


def _time_best(work: Callable[[], _Result]) -> tuple[float, _Result]:
    """Return the least CPU time of several tries, and the result. Every thread counts, as on one core."""
    least_s = np.inf
    for _ in range(_REPEATS):
        started_s = time.process_time()
        result = work()
        least_s = min(least_s, time.process_time() - started_s)
    return least_s, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="written by `bustr simulate`")
    for name, value in measure(parser.parse_args().folder).items():
        print(f"{name:<28}{value:>14,.2f}")


if __name__ == "__main__":
    main()
