"""Speeds from the fleet itself, as they were known at a moment and without the asking bus's own trip."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numba import njit

from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from bustr_transit.features.quanta import Quanta, QuantumIndex
from bustr_transit.features.slowdown import Slowdown
from schemas.config.features import SpeedRules
from schemas.tables.shingles import SpeedSource

TRAVERSAL_COLUMNS = (
    "service_date",
    "segment_id",
    "vehicle_id",
    "pattern_id",
    "enter_time",
    "duration_s",
    "length_m",
    "known_time",
)

_MOST_RECENT = 16  # traversals of a segment; older ones add time to every lookup and little else
_DEFAULT_WEIGHT_M = 25.0  # the default speed counts as a quarter of one traversal
_RECENT, _HISTORY, _DEFAULT = map(int, (SpeedSource.RECENT, SpeedSource.HISTORY, SpeedSource.DEFAULT))


class _Log(NamedTuple):
    """Traversals by segment, then by when they became known."""

    bounds: np.ndarray
    known_s: np.ndarray
    enter_s: np.ndarray
    duration_s: np.ndarray
    length_m: np.ndarray
    vehicle: np.ndarray
    route: np.ndarray
    growth: np.ndarray  # (traversal, memory): 2 ** (time / half-life); over the same for now, its weight
    total_s: np.ndarray  # the segment's time before each traversal and after its last, history included
    total_m: np.ndarray


@dataclass(frozen=True)
class AsOf:
    """Per stretch: who asks, and when."""

    now_s: np.ndarray
    vehicle: np.ndarray  # from `Fleet.vehicles`; -1 for a bus that has reported nothing
    run_start_s: np.ndarray


class Speeds(NamedTuple):
    """Per quantum."""

    recent_mps: np.ndarray
    latest_mps: np.ndarray
    usual_mps: np.ndarray
    age_s: np.ndarray
    weight: np.ndarray
    source: np.ndarray


class Fleet:
    """`traversals` are those around `origin_s`; `history` has rows of `segment_days` from before them."""

    def __init__(
        self,
        layout: QuantumIndex,
        traversals: pa.Table,
        history: pa.Table,
        origin_s: float,
        rules: SpeedRules,
    ) -> None:
        self._rules, self._origin_s = rules, origin_s
        self._half_lives_s = np.array([rules.half_life_s, rules.latest_half_life_s])
        self._route = index_in(layout.route_ids, pc.unique(layout.route_ids))
        self.vehicles = pc.unique(traversals["vehicle_id"]).sort()
        segment_ids = layout.network.segments["segment_id"]

        segment = index_in(traversals["segment_id"], segment_ids)
        vehicle = index_in(traversals["vehicle_id"], self.vehicles)
        known_s, enter_s = to_epoch_s(traversals["known_time"]), to_epoch_s(traversals["enter_time"])
        order = np.lexsort((vehicle, enter_s, known_s, segment))[np.count_nonzero(segment < 0) :]
        segment, vehicle, known_s, enter_s = segment[order], vehicle[order], known_s[order], enter_s[order]
        duration_s, length_m = (
            traversals[n].to_numpy()[order].astype(float) for n in ("duration_s", "length_m")
        )
        bounds = group_bounds(segment, len(segment_ids))
        past_s, past_m = _sum_by_segment(history, segment_ids)
        self._log = _Log(
            bounds,
            known_s,
            enter_s,
            duration_s,
            length_m,
            vehicle,
            np.r_[self._route, -1][index_in(traversals["pattern_id"], layout.pattern_ids)[order]],
            self._growth(enter_s + duration_s),
            _running_totals(bounds, past_s, duration_s),
            _running_totals(bounds, past_m, length_m),
        )

        usual_s = _usual_durations(self._log, rules.horizon_s)
        _, self._cell = np.unique(layout.cells[1, : len(segment_ids)], return_inverse=True)
        observed = (vehicle, known_s, duration_s, usual_s, rules.latest_half_life_s)
        self._in_cell = Slowdown(self._cell[segment], *observed)
        self._in_city = Slowdown(np.zeros_like(segment), *observed)

    def speeds(self, quanta: Quanta, asker: AsOf) -> Speeds:
        """Recent traversals by other buses, shrunk toward the segment's history; else a default."""
        rules = self._rules
        values, source = _look_up(
            self._log,
            quanta.bounds,
            quanta.segment,
            asker.now_s,
            np.minimum(asker.now_s - rules.horizon_s, asker.run_start_s),
            asker.vehicle,
            self._growth(asker.now_s),
            rules.horizon_s,
            rules.history_weight,
            rules.default_speed_mps,
        )
        return Speeds(values[0], values[1], values[2], values[3], values[4], source)

    def city_slowdown(self, asker: AsOf) -> np.ndarray:
        return self._in_city.at(np.zeros_like(asker.vehicle), asker.vehicle, asker.now_s)

    def cell_slowdown(self, quanta: Quanta, asker: AsOf) -> np.ndarray:
        cell = self._cell[quanta.segment]
        enters = np.diff(cell, prepend=-1) != 0  # one lookup serves a stretch's quanta in a cell
        enters[quanta.bounds[:-1]] = True
        stretch = quanta.stretch[enters]
        slowdown = self._in_cell.at(cell[enters], asker.vehicle[stretch], asker.now_s[stretch])
        return slowdown.astype(np.float32)[np.cumsum(enters) - 1]

    def gaps_s(self, pattern: np.ndarray, quanta: Quanta, asker: AsOf) -> np.ndarray:
        """Two rows: the time since the route's last bus passed the start, and that bus's own gap."""
        first = quanta.bounds[:-1]
        return _gaps(
            self._log,
            quanta.segment[first],
            quanta.offset_m[first],
            self._route[pattern],
            asker.vehicle,
            asker.now_s,
            self._rules.horizon_s,
        )

    def _growth(self, epoch_s: np.ndarray) -> np.ndarray:
        # Clipped to what a float holds, which is over three days either side at the shortest half-life.
        return np.exp2(((epoch_s - self._origin_s)[:, None] / self._half_lives_s).clip(-1000, 1000))


def _sum_by_segment(history: pa.Table, segment_ids: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    history = history.sort_by("service_date")  # floating-point sums depend on their order
    bins = index_in(history["segment_id"], segment_ids) + 1
    time_s, length_m = (
        np.bincount(bins, history[name].to_numpy(), len(segment_ids) + 1)[1:].astype(float)
        for name in ("duration_s", "length_m")
    )
    return time_s, length_m


@njit(cache=True)
def _running_totals(bounds: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Segment g's total before its traversal i is at i + g."""
    totals = np.empty(len(values) + len(starts))
    for segment in range(len(starts)):
        totals[bounds[segment] + segment] = starts[segment]
        for i in range(bounds[segment], bounds[segment + 1]):
            totals[i + segment + 1] = totals[i + segment] + values[i]
    return totals


@njit(cache=True)
def _usual_durations(log: _Log, horizon_s: float) -> np.ndarray:
    """What history expected of each traversal; NaN where the segment had none yet."""
    usual_s = np.full(len(log.known_s), np.nan)
    for segment in range(len(log.bounds) - 1):
        old = log.bounds[segment]
        for i in range(log.bounds[segment], log.bounds[segment + 1]):
            while log.known_s[old] < log.known_s[i] - horizon_s:
                old += 1
            if log.total_m[old + segment] > 0:
                usual_s[i] = log.length_m[i] * log.total_s[old + segment] / log.total_m[old + segment]
    return usual_s


@njit(cache=True, inline="always")
def _known_by(known_s: np.ndarray, low: int, high: int, moment_s: float) -> int:
    """One past the last traversal in low:high that was known at the moment."""
    while low < high:
        middle = (low + high) // 2
        if known_s[middle] <= moment_s:
            low = middle + 1
        else:
            high = middle
    return low


@njit(cache=True)
def _look_up(
    log: _Log,
    bounds: np.ndarray,
    segments: np.ndarray,
    now_s: np.ndarray,
    history_ends_s: np.ndarray,
    vehicles: np.ndarray,
    growth: np.ndarray,
    horizon_s: float,
    history_weight: float,
    default_mps: float,
) -> tuple[np.ndarray, np.ndarray]:
    values = np.empty((5, len(segments)), np.float32)
    source = np.empty(len(segments), np.int8)
    for row in range(len(now_s)):
        slow_decay, quick_decay = 1 / growth[row, 0], 1 / growth[row, 1]
        for q in range(bounds[row], bounds[row + 1]):
            segment = segments[q]
            if q > bounds[row] and segment == segments[q - 1]:  # a stop cuts a segment into three quanta
                for column in range(5):
                    values[column, q] = values[column, q - 1]
                source[q] = source[q - 1]
                continue
            known = _known_by(log.known_s, log.bounds[segment], log.bounds[segment + 1], now_s[row])
            old = _known_by(log.known_s, log.bounds[segment], known, history_ends_s[row])
            total_s, total_m = log.total_s[old + segment], log.total_m[old + segment]
            source[q] = _HISTORY if total_m > 0 else _DEFAULT
            weight = paces = quick_weight = quick_paces = 0.0
            age_s, count = horizon_s, 0
            for i in range(known - 1, old - 1, -1):
                if log.vehicle[i] == vehicles[row] or log.length_m[i] <= 0:
                    continue
                pace = log.duration_s[i] / log.length_m[i]
                slow, quick = log.growth[i, 0] * slow_decay, log.growth[i, 1] * quick_decay
                weight, paces = weight + slow, paces + slow * pace
                quick_weight, quick_paces = quick_weight + quick, quick_paces + quick * pace
                total_s, total_m = total_s + log.duration_s[i], total_m + log.length_m[i]
                age_s = min(age_s, now_s[row] - log.known_s[i])
                source[q] = _RECENT
                count += 1
                if count == _MOST_RECENT:
                    break
            usual_pace = (total_s + _DEFAULT_WEIGHT_M / default_mps) / (total_m + _DEFAULT_WEIGHT_M)
            values[0, q] = (weight + history_weight) / (paces + history_weight * usual_pace)
            values[1, q] = (quick_weight + 1) / (quick_paces + usual_pace)
            values[2, q] = 1 / usual_pace
            values[3, q] = age_s
            values[4, q] = weight
    return values, source


@njit(cache=True)
def _gaps(
    log: _Log,
    segments: np.ndarray,
    offsets_m: np.ndarray,
    routes: np.ndarray,
    vehicles: np.ndarray,
    now_s: np.ndarray,
    horizon_s: float,
) -> np.ndarray:
    gaps_s = np.full((2, len(now_s)), np.nan)
    for row in range(len(now_s)):
        low = log.bounds[segments[row]]
        behind_s, found = now_s[row], 0
        for i in range(_known_by(log.known_s, low, log.bounds[segments[row] + 1], behind_s) - 1, low - 1, -1):
            if found == 2 or log.known_s[i] < now_s[row] - horizon_s:
                break
            if log.route[i] == routes[row] and log.vehicle[i] != vehicles[row]:
                passed_s = log.enter_s[i] + log.duration_s[i] * min(
                    offsets_m[row] / max(log.length_m[i], 1), 1
                )
                gaps_s[found, row] = max(behind_s - passed_s, 0)
                behind_s, found = passed_s, found + 1
    return gaps_s
