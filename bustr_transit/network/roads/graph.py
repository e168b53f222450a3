"""Roads as a graph: its nodes are directed pieces of ways, and its edges the turns between them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from bustr_transit.geometry import cut, measure_along
from bustr_transit.network.roads.osm import Extract
from bustr_transit.network.sharing import Segment

# What turning costs, in metres of main road: a right angle, and turning back in the same street.
_RIGHT_ANGLE_M, _U_TURN_M = 25.0, 300.0
# Few places have more directed pieces within reach of one point, and those beyond are the farthest.
_MOST_CANDIDATES = 24


class Candidates(NamedTuple):
    """The places on roads that each of some points may stand for, ordered by point."""

    point: np.ndarray
    piece: np.ndarray
    along_m: np.ndarray  # from the start of the piece
    offset: np.ndarray  # from the place to the point
    heading: np.ndarray  # of the road there


class _Parts(NamedTuple):
    """Ways cut up, in the order of their nodes. A block is the stretch between two junctions or ends."""

    rows: np.ndarray  # the rows of the extract at which its block begins and ends
    shares: np.ndarray  # how far through its block it begins and ends
    nodes: np.ndarray  # the numbers of the nodes at which it begins and ends
    start_m: np.ndarray  # on the odometer
    length_m: np.ndarray


class RoadGraph:
    """The roads of an extract, as numbered pieces and the turns between them.

    Ways are cut into parts at every junction, and evenly in between. A part gives a piece for each direction
    in which a bus may drive it. `turns[a, b]` is the cost of turning from piece `a` onto piece `b`.
    """

    def __init__(self, extract: Extract, longest_m: float) -> None:
        self._extract, self._longest_m = extract, longest_m
        self._segments: dict[int, Segment] = {}
        joined = np.diff(extract.way_of) == 0  # whether each row and the next are of one way
        _, node_of = np.unique(extract.node_ids, return_inverse=True)
        arms = np.bincount(np.concatenate([node_of[:-1][joined], node_of[1:][joined]]))[node_of]
        self._is_junction = arms > 2
        # One odometer counts through all the ways, so that a piece is a pair of readings.
        steps_m = np.where(joined, np.hypot(*np.diff(extract.points, axis=0).T).clip(1e-3), 1.0)
        self._odometer_m = np.concatenate([[0.0], np.cumsum(steps_m)])
        self._east, self._north = np.ascontiguousarray(extract.points.T)

        parts = self._cut_ways(joined, node_of)
        ways = extract.way_of[parts.rows[:, 0]]
        # From here on there is a value for each piece: its part, and 1 if it goes against the way's nodes.
        part, backward = np.nonzero(np.array([way.is_open for way in extract.ways])[ways])
        self._rows, self._shares, self.lengths_m = parts.rows[part], parts.shares[part], parts.length_m[part]
        self._sign = 1 - 2 * backward
        self._start_m = parts.start_m[part] + backward * self.lengths_m
        self.costs_per_m = np.array([way.cost_per_m for way in extract.ways])[ways[part]]
        self.turns = self._price_turns(parts.nodes[part, backward], parts.nodes[part, 1 - backward], part)
        self._middles = KDTree(self._locate(np.arange(len(part)), self.lengths_m / 2))

    def _cut_ways(self, joined: np.ndarray, node_of: np.ndarray) -> _Parts:
        """Cut each block into equal parts, none longer than the limit.

        With a limit of 100 m, blocks of 250 m and 80 m have `counts` [3, 1]. Their four parts have `block`
        [0, 0, 0, 1] and `place` [0, 1, 2, 0].
        """
        ends = np.flatnonzero(self._is_junction | np.append(True, ~joined) | np.append(~joined, True))
        is_block = joined[ends[:-1]]  # not the step from the end of one way to the start of the next
        first, last = ends[:-1][is_block], ends[1:][is_block]
        block_m = self._odometer_m[last] - self._odometer_m[first]
        counts = np.ceil(block_m / self._longest_m).astype(int)
        block = np.repeat(np.arange(len(first)), counts)
        place = np.arange(len(block)) - np.repeat(np.cumsum(counts) - counts, counts)
        length_m = (block_m / counts)[block]
        made_up = len(node_of) + np.arange(len(block))  # nodes for the cuts within a block
        from_node = np.where(place == 0, node_of[first][block], made_up - 1)
        to_node = np.where(place == counts[block] - 1, node_of[last][block], made_up)
        return _Parts(
            rows=np.column_stack([first, last])[block],
            shares=np.column_stack([place, place + 1]) / counts[block, None],
            nodes=np.column_stack([from_node, to_node]),
            start_m=self._odometer_m[first][block] + place * length_m,
            length_m=length_m,
        )

    def _locate(self, pieces: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        readings_m = self._start_m[pieces] + self._sign[pieces] * np.clip(along_m, 0, self.lengths_m[pieces])
        return np.stack(
            [np.interp(readings_m, self._odometer_m, axis) for axis in (self._east, self._north)], -1
        )

    def _find_headings(self, pieces: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        chords = self._locate(pieces, along_m + 5) - self._locate(pieces, along_m - 5)
        return chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-9)

    def _price_turns(self, tail: np.ndarray, head: np.ndarray, part: np.ndarray) -> csr_array:
        """Return the cost of each turn: from a piece onto any whose `tail` node is the first one's `head`."""
        pieces, shape = np.arange(len(tail)), (len(tail), max(tail.max(), head.max()) + 1)
        into, out_of = (csr_array((np.ones(len(tail)), (pieces, node)), shape) for node in (head, tail))
        turns = (into @ out_of.T).tocsr()
        turns.sort_indices()
        before, after = np.repeat(pieces, np.diff(turns.indptr)), turns.indices
        leaving = self._find_headings(pieces, self.lengths_m)
        entering = self._find_headings(pieces, np.zeros(len(pieces)))
        bend = 1 - (leaving[before] * entering[after]).sum(axis=1).clip(-1, 1)
        # Doubling back through a gap between carriageways is a turn like any other.
        turns.data = np.where(
            (part[before] == part[after]) & (before != after), _U_TURN_M, _RIGHT_ANGLE_M * bend
        )
        return turns

    def find_candidates(self, points: np.ndarray, within_m: float) -> Candidates:
        """Find the nearest place on each piece that passes within reach of each point."""
        reach_m = within_m + self._longest_m / 2
        pairs = KDTree(points).sparse_distance_matrix(self._middles, reach_m, output_type="ndarray")
        pairs = pairs[pairs["v"] <= within_m + self.lengths_m[pairs["j"]] / 2]
        point, piece = pairs["i"], pairs["j"]
        # The nearest of some points spread along the piece, then a step along the road to the foot.
        distinct, which = np.unique(piece, return_inverse=True)
        tried_m = self.lengths_m[distinct, None] * np.linspace(0, 1, 9)
        away = self._locate(distinct[:, None], tried_m)[which] - points[point, None]
        along_m = tried_m[which, (away**2).sum(axis=-1).argmin(axis=1)]
        heading = self._find_headings(piece, along_m)
        step_m = ((points[point] - self._locate(piece, along_m)) * heading).sum(axis=1)
        along_m = np.clip(along_m + step_m, 0, self.lengths_m[piece])
        offset = points[point] - self._locate(piece, along_m)

        offset_m = np.linalg.norm(offset, axis=1)
        order = np.lexsort((piece, offset_m.round(3), point))
        # Each place's rank among those of its point, nearest first: points [0, 0, 1] rank [0, 1, 0].
        rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])
        kept = order[(offset_m[order] <= within_m) & (rank < _MOST_CANDIDATES)]
        return Candidates(point[kept], piece[kept], along_m[kept], offset[kept], heading[kept])

    def to_segment(self, piece: int) -> Segment:
        """Return a piece as a segment, with what is known of its road. It is the same object each time."""
        if piece not in self._segments:
            self._segments[piece] = self._describe(piece)
        return self._segments[piece]

    def _describe(self, piece: int) -> Segment:
        extract, backward = self._extract, bool(self._sign[piece] < 0)
        first, last = self._rows[piece]
        rows = np.arange(first, last + 1)[:: self._sign[piece]]
        along_m = measure_along(extract.points[rows])
        from_m, to_m = along_m[-1] * (1 - self._shares[piece, ::-1] if backward else self._shares[piece])
        # The nodes that a bus passes on the piece, and those with the nearest beyond either end added.
        passed = rows[(along_m > from_m) & (along_m <= to_m)]
        spanned = rows[np.searchsorted(along_m, from_m, "right") - 1 : np.searchsorted(along_m, to_m) + 1]
        oncoming = "forward" if backward else "backward"
        way = extract.ways[extract.way_of[first]]
        road = {
            "way_id": str(way.way_id),
            "node_ids": extract.node_ids[spanned],
            "road_class": way.road_class,
            "speed_limit_mps": way.speed_limits_mps[backward],
            "intersections": int(self._is_junction[passed].sum()),
            "signals": sum(
                extract.signals.get(node, oncoming) != oncoming for node in extract.node_ids[passed]
            ),
        }
        return Segment(cut(extract.points[rows], along_m, from_m, to_m), road)
