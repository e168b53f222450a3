"""A spatial index: for each square of the map, the stretches of path that a ping in it could be on."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from numba import njit

from bustr_transit.matching.path_index import NONE, Lists, PathIndex

CELL_M = 100.0
# Places this close along a path are one place, seen through GPS noise.
JITTER_M = 30.0
# Buses wait in stations and side streets that shapes leave out.
_TERMINAL_REACH_M = 100.0
# A road strays from the straight line between two stops by up to about this share of the line.
_STRAIGHT_LINE_SHARE = 0.4
_WIDEST_TOLERANCE_M = 900.0

# A straight piece of a path, from (x, y) to (x + dx, y + dy).
EDGE = np.dtype(
    [
        (name, np.float64)
        for name in ("x", "y", "dx", "dy", "per_length2", "along_m", "length_m", "tolerance_m")
    ]
)
# Consecutive edges of one path, `first` up to `end`, that come near one cell.
PASS = np.dtype([(name, np.int32) for name in ("path", "first", "end")])
# What a ping says: its cell, its hour among the batch's, the paths that its route and trip allow, its trip.
FIX = np.dtype(
    [(name, np.float64) for name in ("time_s", "x", "y")]
    + [(name, np.int32) for name in ("cell", "hour", "first_path", "end_path", "reported_path", "trip")],
    align=True,
)
# Where a ping could be.
PLACE = np.dtype(
    [(name, np.float64) for name in ("along_m", "offset_m", "tolerance_m")] + [("path", np.int64)]
)


class Grid(NamedTuple):
    edges: np.ndarray
    cells: np.ndarray  # sorted
    pass_starts: np.ndarray  # of each cell
    passes: np.ndarray  # by cell, then path


def build_grid(atlas: PathIndex, max_offset_m: float) -> Grid:
    along_m = Lists.of(atlas.paths["points_along_m"])
    x, y = atlas.points.values.T
    owners = along_m.owners
    length2 = np.diff(x) ** 2 + np.diff(y) ** 2
    tails = np.flatnonzero((owners[:-1] == owners[1:]) & (length2 > 0))
    paths = owners[tails]

    edges = np.empty(len(tails), EDGE)
    edges["x"], edges["dx"] = x[tails], np.diff(x)[tails]
    edges["y"], edges["dy"] = y[tails], np.diff(y)[tails]
    edges["per_length2"] = 1 / length2[tails]
    edges["along_m"], edges["length_m"] = along_m.values[tails], np.diff(along_m.values)[tails]
    edges["tolerance_m"] = _tolerances_m(atlas, edges, paths, max_offset_m)

    cells, near = _cells_near(edges)
    order = np.argsort(cells, kind="stable")
    cells, near = cells[order], near[order]
    continues = (np.diff(cells) == 0) & (np.diff(near) == 1) & (np.diff(paths[near]) == 0)
    firsts = np.flatnonzero(np.r_[True, ~continues][: len(near)])
    passes = np.empty(len(firsts), PASS)
    passes["path"], passes["first"] = paths[near[firsts]], near[firsts]
    passes["end"] = near[firsts] + np.diff(np.r_[firsts, len(near)])
    distinct, starts = np.unique(cells[firsts], return_index=True)
    return Grid(edges, distinct, np.r_[starts, len(passes)], passes)


@njit(cache=True)
def locate(cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each point's place in `cells`, or NONE where no path is near."""
    places = np.empty(len(x), np.int32)
    for i in range(len(x)):
        cell = _cell(int(np.floor(x[i] / CELL_M)), int(np.floor(y[i] / CELL_M)))
        place, size = 0, len(cells)
        while size > 1:  # a binary search with no branch to mispredict
            half = size // 2
            place += half * (cells[place + half] <= cell)
            size -= half
        places[i] = place if size and cells[place] == cell else NONE
    return places


@njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)
def find_places(fix: np.record, reported_only: bool, grid: Grid, places: np.ndarray, room: int) -> int:
    """Fill `places` with each point where an allowed path comes closest, and return their number."""
    if fix.cell == NONE:
        return 0
    count = 0
    for number in range(grid.pass_starts[fix.cell], grid.pass_starts[fix.cell + 1]):
        near = grid.passes[number]
        if (
            not fix.first_path <= near.path < fix.end_path
            or (near.path == fix.reported_path) != reported_only
        ):
            continue
        has_approached = True
        for e in range(near.first, near.end):
            edge = grid.edges[e]
            x, y = fix.x - edge.x, fix.y - edge.y
            share = min(max((x * edge.dx + y * edge.dy) * edge.per_length2, 0.0), 1.0)
            offset2 = (x - share * edge.dx) ** 2 + (y - share * edge.dy) ** 2
            # At either end of an edge, its neighbour is at least as close.
            is_closest = (share < 1 or e == near.end - 1) and (share > 0 or has_approached)
            has_approached = share == 1
            if not is_closest or offset2 > edge.tolerance_m**2:
                continue
            along_m, offset_m = edge.along_m + share * edge.length_m, np.sqrt(offset2)
            last = places[max(count - 1, 0)]
            if count and last.path == near.path and along_m - last.along_m < JITTER_M:
                if offset_m >= last.offset_m:
                    continue
                count -= 1
            if count < room:
                place = places[count]
                place.path, place.along_m = near.path, along_m
                place.offset_m, place.tolerance_m = offset_m, edge.tolerance_m
                count += 1
    return count


def _tolerances_m(atlas: PathIndex, edges: np.ndarray, paths: np.ndarray, max_offset_m: float) -> np.ndarray:
    stops_m = atlas.stops_m
    from_m, to_m = edges["along_m"], edges["along_m"] + edges["length_m"]
    at_terminal = (to_m < stops_m.firsts[paths] + _TERMINAL_REACH_M) | (
        from_m > stops_m.lasts[paths] - _TERMINAL_REACH_M
    )
    at_terminal |= (np.diff(paths, prepend=-1) != 0) | (np.diff(paths, append=-1) != 0)
    has_shape = pc.equal(atlas.paths["drawn_from"], "shape").to_numpy()[paths]
    tolerances_m = np.where(at_terminal | ~has_shape, 2 * max_offset_m, max_offset_m)

    # Paths are laid end to end on one axis, so that one search finds the stops around every edge.
    stride_m = to_m.max(initial=0) + 1
    axis_m = stops_m.owners * stride_m + stops_m.values
    ahead = np.searchsorted(axis_m, paths * stride_m + (from_m + to_m) / 2)
    ahead = ahead.clip(stops_m.starts[paths] + 1, stops_m.starts[paths + 1] - 1)
    straying_m = _STRAIGHT_LINE_SHARE * (stops_m.values[ahead] - stops_m.values[ahead - 1])
    is_straight = pc.equal(atlas.paths["drawn_from"], "stops").to_numpy()[paths]
    return np.maximum(tolerances_m, np.minimum(straying_m * is_straight, _WIDEST_TOLERANCE_M))


@njit(cache=True)
def _cell(column: int, row: int) -> int:
    return (column << 32) + row


@njit(cache=True)
def _cells_near(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cell and an edge that some point of the cell may be within tolerance of."""
    cells, near = [], []
    for number, edge in enumerate(edges):
        reach_m = edge.tolerance_m + CELL_M * np.sqrt(0.5)
        west, east = min(edge.x, edge.x + edge.dx), max(edge.x, edge.x + edge.dx)
        for column in range(
            int((west - edge.tolerance_m) // CELL_M), int((east + edge.tolerance_m) // CELL_M) + 1
        ):
            x = (column + 0.5) * CELL_M - edge.x
            # Only the part of the edge that is beside this column counts, or a long one costs its square.
            enters, leaves = 0.0, 1.0
            if edge.dx != 0:
                enters, leaves = (x - reach_m) / edge.dx, (x + reach_m) / edge.dx
            y1 = edge.y + edge.dy * min(max(enters, 0.0), 1.0)
            y2 = edge.y + edge.dy * min(max(leaves, 0.0), 1.0)
            south, north = min(y1, y2) - edge.tolerance_m, max(y1, y2) + edge.tolerance_m
            for row in range(int(south // CELL_M), int(north // CELL_M) + 1):
                y = (row + 0.5) * CELL_M - edge.y
                share = min(max((x * edge.dx + y * edge.dy) * edge.per_length2, 0.0), 1.0)
                if np.hypot(x - share * edge.dx, y - share * edge.dy) <= reach_m:
                    cells.append(_cell(column, row))
                    near.append(number)
    return np.array(cells), np.array(near)
