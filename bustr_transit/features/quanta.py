"""Every pattern as a sequence of quanta, and any stretch of one as a slice of that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.features.cells import cells_at
from bustr_transit.network.model import Network
from schemas.ids import content_id

# Patterns are laid end to end on one axis, this far apart, so that one search serves them all.
_PATTERN_STRIDE_M = 2.0**23


@dataclass(frozen=True)
class Quanta:
    """The quanta of several stretches, end to end."""

    bounds: np.ndarray  # stretch i has quanta bounds[i]:bounds[i + 1], at least one
    stretch: np.ndarray
    index: np.ndarray  # into the layout
    segment: np.ndarray  # row of the network's segments
    length_m: np.ndarray
    offset_m: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each stretch."""
        return np.add.reduceat(values, self.bounds[:-1], dtype=np.float64)


class QuantumIndex:
    """The quanta of a network's patterns. A pattern is known by its row in the network's paths."""

    def __init__(self, network: Network) -> None:
        self.network = network
        paths, segments, stops = network.paths, network.segments, network.feed.stops
        self.pattern_ids = paths["pattern_id"].combine_chunks()
        self.route_ids = paths["route_id"].combine_chunks()
        self.stops_along_m = [np.array(along) for along in paths["stops_along_m"].to_pylist()]

        # Places are the segments, each at its end point, and then the stops.
        self.latitudes = np.r_[_last_of(segments["latitudes"]), stops["latitude"].to_numpy()]
        self.longitudes = np.r_[_last_of(segments["longitudes"]), stops["longitude"].to_numpy()]
        self.cells = cells_at(self.latitudes, self.longitudes)
        stop_keys = [content_id(network.feed.agency_id, stop) for stop in stops["stop_id"].to_pylist()]
        self.keys = np.array([int(key, 16) for key in segments["segment_id"].to_pylist() + stop_keys])

        segment_rows = _rows_of(paths["segment_ids"], segments["segment_id"])
        stop_rows = _rows_of(paths["stop_ids"], stops["stop_id"])
        laid = [
            _lay_out(pattern * _PATTERN_STRIDE_M, np.array(ends), rows, along, at + segments.num_rows)
            for pattern, (ends, rows, along, at) in enumerate(
                zip(
                    paths["segment_ends_m"].to_pylist(),
                    segment_rows,
                    self.stops_along_m,
                    stop_rows,
                    strict=True,
                )
            )
        ]
        self._from_m, self._to_m, self._segment_from_m, self._segment, self.place = map(
            np.concatenate, zip(*laid, strict=True)
        )
        self.is_stop = self.place >= segments.num_rows
        self._stops_m = self._from_m[self.is_stop]
        self._length_m = np.array([ends[-1] for ends in paths["segment_ends_m"].to_pylist()])

    def quanta(self, pattern: np.ndarray, start_m: np.ndarray, end_m: np.ndarray) -> Quanta:
        """A stop at either end is left out: a stretch runs from a departure to an arrival."""
        start, end = self._on_axis(pattern, start_m), self._on_axis(pattern, end_m)
        # A stretch of no length keeps the quantum that it stands on.
        final = np.searchsorted(self._from_m, (pattern + 1) * _PATTERN_STRIDE_M) - 1
        first = np.minimum(np.searchsorted(self._to_m, start, "right"), final)
        counts = np.maximum(np.searchsorted(self._from_m, end) - first, 1)
        bounds = np.r_[0, np.cumsum(counts)]
        stretch = np.repeat(np.arange(len(first)), counts)
        index = np.arange(bounds[-1]) + (first - bounds[:-1])[stretch]
        from_m = np.maximum(self._from_m[index], start[stretch])
        length_m = np.maximum(np.minimum(self._to_m[index], end[stretch]) - from_m, 0)
        offset_m = from_m - self._segment_from_m[index]
        return Quanta(
            bounds,
            stretch,
            index,
            self._segment[index],
            length_m.astype(np.float32),
            offset_m.astype(np.float32),
        )

    def distance_to_stop_m(self, pattern: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        at = self._on_axis(pattern, along_m)
        ahead = np.searchsorted(self._stops_m, at).clip(1, len(self._stops_m) - 1)
        return np.minimum(abs(self._stops_m[ahead] - at), abs(at - self._stops_m[ahead - 1]))

    def distance_to_terminal_m(self, pattern: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        """Negative before the first stop and after the last."""
        first, last = np.array([(along[0], along[-1]) for along in self.stops_along_m])[pattern].T
        return np.minimum(along_m - first, last - along_m)

    def _on_axis(self, pattern: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        return pattern * _PATTERN_STRIDE_M + _rounded(np.clip(along_m, 0, self._length_m[pattern]))


def _lay_out(
    origin_m: float, ends_m: np.ndarray, segments: np.ndarray, stops_m: np.ndarray, stop_places: np.ndarray
) -> tuple[np.ndarray, ...]:
    ends_m = _rounded(ends_m)
    stops_m = np.minimum(_rounded(stops_m), ends_m[-1])
    cuts_m = np.unique(np.r_[0, ends_m, stops_m])
    from_m, to_m = np.r_[stops_m, cuts_m[:-1]], np.r_[stops_m, cuts_m[1:]]
    within = np.searchsorted(ends_m, from_m, "right").clip(max=len(ends_m) - 1)
    place = np.r_[stop_places, segments[within[len(stops_m) :]]]
    segment_from_m = np.r_[0, ends_m][within]
    order = np.argsort(from_m, kind="stable")  # a stop comes before the road that leaves it
    columns = (origin_m + from_m, origin_m + to_m, origin_m + segment_from_m, segments[within], place)
    return tuple(column[order] for column in columns)


def _rounded(metres: np.ndarray) -> np.ndarray:
    """To a binary fraction that adds exactly anywhere on the axis, so a pattern's row changes no result."""
    return np.rint(metres * 1024) / 1024


def _last_of(lists: Any) -> np.ndarray:
    return pc.list_flatten(lists).to_numpy()[np.cumsum(pc.list_value_length(lists).to_numpy()) - 1]


def _rows_of(id_lists: Any, ids: Any) -> list[np.ndarray]:
    rows = index_in(pc.list_flatten(id_lists), ids)
    return np.split(rows, np.cumsum(pc.list_value_length(id_lists).to_numpy())[:-1])
