"""Reported stop visits, lined up with the stops of a pattern."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa

from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.progress import VISIT, Progress
from bustr_transit.matching.reported_ids import changes
from bustr_transit.matching.tables import seconds_of

# With more stops than this missing in a row, the bus may not have followed the pattern.
_MOST_MISSING_STOPS = 3


@dataclass(frozen=True)
class Alignment:
    visits: np.ndarray  # of VISIT
    rows: np.ndarray  # the input row of each visit
    paths: np.ndarray  # of each run
    reported_trips: np.ndarray  # of each run
    reasons: list[str | None]  # of each input row; None if it is a visit


class Aligner:
    def __init__(self, atlas: PathIndex) -> None:
        self._atlas = atlas
        self._lengths = np.diff(atlas.stops_m.starts).tolist()
        self._calls: dict[str, dict[int, list[int]]] = defaultdict(dict)  # stop id -> path -> stop indexes
        for path, stop_ids in enumerate(atlas.paths["stop_ids"].to_pylist()):
            for index, stop_id in enumerate(stop_ids):
                self._calls[stop_id].setdefault(path, []).append(index)

    def align(self, reported: pa.Table) -> Alignment:
        arrivals_s, departures_s = (
            seconds_of(reported[f"actual_{end}_time"]) for end in ("arrival", "departure")
        )
        firsts_s, lasts_s = np.fmin(arrivals_s, departures_s), np.fmax(arrivals_s, departures_s)
        reasons = np.full(reported.num_rows, None, object)
        reasons[np.isnan(firsts_s)] = "no_time"
        reasons[departures_s < arrivals_s] = "backwards_in_time"
        is_timed = ~np.isnan(firsts_s) & ~(departures_s < arrivals_s)

        days = reported["service_date"].cast(pa.int32()).to_numpy()
        starts_run = changes(reported["trip_id_performed"]) | np.r_[True, np.diff(days) != 0]
        stop_ids, routes, trip_ids = (
            reported[name].to_pylist() for name in ("stop_id", "route_id", "trip_id_scheduled")
        )
        performed = reported["trip_id_performed"].to_pylist()
        feed_on, find_path = lru_cache(None)(self._atlas.feed_on), lru_cache(None)(self._find_path)
        runs: list[tuple[int, int]] = []
        found = []
        for first, end in pairwise([*np.flatnonzero(starts_run).tolist(), reported.num_rows]):
            # Many agencies name a run after its scheduled trip, and say no more.
            trip_id = next(filter(None, trip_ids[first:end]), performed[first])
            claim = self._atlas.claim(
                feed_on(days[first]), next(filter(None, routes[first:end]), None), trip_id
            )
            rows = first + np.flatnonzero(is_timed[first:end])
            reasons[rows] = claim.refusal or "backwards_in_time"
            if claim.refusal:
                continue
            rows = rows[_in_time_order(firsts_s[rows], lasts_s[rows])]
            path, pairs = find_path(claim.first, claim.end, claim.path, tuple(stop_ids[row] for row in rows))
            if len(pairs) < 2:
                reasons[rows] = "too_short" if len(rows) < 2 else "no_pattern"
                continue
            reasons[rows] = "stop_not_on_pattern"
            reasons[rows[pairs[:, 0]]] = None
            stops = self._atlas.stops_m.starts[path] + pairs[:, 1]
            found.append(np.stack([np.full(len(stops), len(runs)), rows[pairs[:, 0]], stops]))
            runs.append((path, claim.trip if path == claim.path else NONE))

        numbers, rows, stops = np.concatenate([np.empty((3, 0), np.int64), *found], axis=1)
        visits = np.empty(len(rows), VISIT)
        visits["run"], visits["stop"], visits["known_s"] = numbers, stops, lasts_s[rows]
        visits["arrival_s"], visits["departure_s"] = arrivals_s[rows], departures_s[rows]
        visits["dwell_s"] = visits["departure_s"] - visits["arrival_s"]
        paths, trips = np.array(runs, np.int64).reshape(-1, 2).T.copy()
        return Alignment(visits, rows, paths, trips, reasons.tolist())

    def _find_path(
        self, first: int, end: int, reported: int, stop_ids: tuple[str, ...]
    ) -> tuple[int, np.ndarray]:
        """The path that holds the most of these stops in order, and pairs of a visit and its stop's index."""
        calls: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for visit, stop_id in enumerate(stop_ids):
            for path, indexes in self._calls.get(stop_id, {}).items():
                if first <= path < end:
                    calls[path] += [(visit, index) for index in reversed(indexes)]
        chains = {path: _longest_chain(pairs) for path, pairs in sorted(calls.items())}
        path = max(chains, key=lambda p: (len(chains[p]), p == reported, -self._lengths[p]), default=NONE)
        return path, np.array(chains.get(path, []), np.int64)


def progress_of_visits(aligned: Alignment, atlas: PathIndex, max_wait_s: float) -> Progress:
    """Two points a visit. A run is driving from its first departure to its last arrival."""
    visits = aligned.visits
    starts = np.searchsorted(visits["run"], np.arange(len(aligned.paths) + 1))
    time_s = np.column_stack([np.fmin(visits["arrival_s"], visits["known_s"]), visits["known_s"]])
    time_s[starts[:-1], 0] = time_s[starts[:-1], 1]
    time_s[starts[1:] - 1, 1] = time_s[starts[1:] - 1, 0]
    time_s = time_s.ravel()
    follows_gap = np.diff(time_s, prepend=time_s[:1]) > max_wait_s
    follows_gap[2::2] |= np.diff(visits["stop"]) > _MOST_MISSING_STOPS + 1
    # With only its arrival at the first stop known, a bus's layover is hidden in its first hop.
    is_layover = np.zeros(len(time_s), np.bool_)
    is_layover[2 * starts[:-1] + 1] = np.isnan(visits["departure_s"][starts[:-1]])
    is_layover[2 * starts[1:] - 2] = np.isnan(visits["arrival_s"][starts[1:] - 1])
    along_m = np.repeat(atlas.stops_m.values[visits["stop"]], 2)
    return Progress(2 * starts, aligned.paths, time_s, along_m, is_layover, follows_gap)


def _longest_chain(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The most pairs whose second values rise."""
    lasts: list[int] = []
    chains: list[list[tuple[int, int]]] = [[]]
    for pair in pairs:
        length = bisect_left(lasts, pair[1])
        if lasts[length : length + 1] != [pair[1]]:
            lasts[length : length + 1] = [pair[1]]
            chains[length + 1 : length + 2] = [[*chains[length], pair]]
    return chains[-1]


def _in_time_order(firsts_s: np.ndarray, lasts_s: np.ndarray) -> np.ndarray:
    """The most visits of which none begins before the one before it has ended; in a tie, the earlier."""
    if (firsts_s[1:] >= lasts_s[:-1]).all():
        return np.arange(len(firsts_s))
    chains: list[list[int]] = []
    for visit, first_s in enumerate(firsts_s):
        before = (chain for chain in chains if lasts_s[chain[-1]] <= first_s)
        chains.append([*max(before, key=len, default=[]), visit])
    return np.array(max(chains, key=len))
