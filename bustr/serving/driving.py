"""When buses will reach every stop ahead of them."""

from dataclasses import dataclass

import numpy as np

from bustr.serving.forecaster import Forecaster
from bustr_transit.arrow import group_bounds
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.stretches import Stretches

# Models learn from stretches of 1 to 5 km, so a longer way is asked in legs of about this length.
_LEG_M = 3500.0


@dataclass(frozen=True)
class Calls:
    """One element per bus and stop ahead of it, in driving order. Times count from the bus's start."""

    bounds: np.ndarray  # bus b has calls bounds[b]:bounds[b + 1]
    bus: np.ndarray
    stop_index: np.ndarray
    arrival_s: np.ndarray
    departure_s: np.ndarray
    margin_s: np.ndarray  # half the width of the arrival's 80% interval


def from_first_stops(layout: QuantumIndex, pattern: np.ndarray, start_s: np.ndarray) -> Stretches:
    first_m, last_m = np.array([(along[0], along[-1]) for along in layout.stops_along_m])[pattern].T
    return Stretches(pattern, first_m, last_m, start_s)


def drive(
    forecaster: Forecaster,
    conditions: FeatureBuilder,
    ways: Stretches,
    first_stop: np.ndarray | int = 0,
    clock_runs: bool = True,
) -> Calls:
    """`ways` end at their patterns' last stops. Calls begin at `first_stop`, which may be just behind.

    Each leg starts when the one before it ends; or, unless `clock_runs`, all start at the same moment.
    """
    layout, buses = conditions.layout, np.arange(len(ways.pattern))
    stop_counts = np.array([len(along) for along in layout.stops_along_m])
    bus = np.repeat(buses, stop_counts[ways.pattern] - first_stop)
    bounds = group_bounds(bus, len(buses))
    # Stops are numbered through the whole layout. Adding this to a stop's number gives the bus's call there.
    to_call = bounds[1:] - np.cumsum(stop_counts)[ways.pattern]
    stops_before = np.cumsum(layout.is_stop) - layout.is_stop

    legs = np.maximum(np.rint((ways.end_m - ways.start_m) / _LEG_M), 1).astype(int)
    leg_m, clock_s = (ways.end_m - ways.start_m) / legs, ways.start_s.astype(float)
    running_s, dwell_s, variance = np.zeros((3, len(bus)))
    for leg in range(legs.max(initial=0)):
        going, progress = buses[legs > leg], None if leg else ways.progress
        start_m = ways.start_m[going] + leg * leg_m[going]
        stretches = Stretches(ways.pattern[going], start_m, start_m + leg_m[going], clock_s[going], progress)
        estimate = forecaster.estimate(conditions, stretches, tracked=progress is not None)
        quanta = layout.quanta(stretches.pattern, stretches.start_m, stretches.end_m)
        owner, is_stop = going[quanta.stretch], layout.is_stop[quanta.index]
        call = (stops_before[quanta.index] + to_call[owner]).clip(bounds[owner], bounds[owner + 1] - 1)
        low_s, _, high_s = estimate.percentiles_s.T
        variance_per_s = ((high_s - low_s) / 2) ** 2 / estimate.seconds.clip(min=1)
        running_s += np.bincount(call, estimate.quantum_seconds * ~is_stop, len(bus))
        dwell_s += np.bincount(call, estimate.quantum_seconds * is_stop, len(bus))
        variance += np.bincount(call, estimate.quantum_seconds * variance_per_s[quanta.stretch], len(bus))
        clock_s[going] += estimate.seconds * clock_runs

    def so_far(values: np.ndarray) -> np.ndarray:
        totals = np.cumsum(values)
        return (totals - np.r_[0, totals][bounds[bus]]).clip(min=0)

    departure_s = so_far(running_s + dwell_s)
    stop_index = np.arange(len(bus)) - (bounds[1:] - stop_counts[ways.pattern])[bus]
    return Calls(bounds, bus, stop_index, departure_s - dwell_s, departure_s, np.sqrt(so_far(variance)))
