"""How far each tracked bus has come: the stops behind it, and the stretch that it has yet to drive."""

from dataclasses import replace

import numpy as np

from bustr.serving.driving import span_patterns
from bustr.serving.realtime.forecasts import TripForecast
from bustr_transit.features.positions import TimedPositions
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.features.stretches import Stretches
from bustr_transit.matching.path_index import AT_STOP_M


def find_remaining(
    quantum_index: QuantumIndex, positions: TimedPositions, rows: np.ndarray, due_s: np.ndarray, now_s: float
) -> Stretches:
    """Give some trajectories the stretch from their latest ping to their last stop.

    A bus at its first stop leaves when it is due, or now if that has passed.
    """
    latest = positions.bounds[rows + 1] - 1
    whole = span_patterns(quantum_index, positions.pattern[latest], positions.time_s[latest])
    stretches = positions.make_stretches(latest, whole.end_m)
    is_waiting = positions.is_layover[latest] | (stretches.start_m <= whole.start_m + AT_STOP_M)
    return replace(
        stretches,
        start_m=stretches.start_m.clip(whole.start_m, whole.end_m),
        start_s=np.where(is_waiting, np.maximum(due_s, now_s), stretches.start_s),
    )


def mark_passed_stops(
    forecast: TripForecast, quantum_index: QuantumIndex, positions: TimedPositions, row: int
) -> TripForecast:
    """Put in a trajectory's forecast when its bus passed the stops behind it, as its pings show."""
    own = slice(*positions.bounds[row : row + 2])
    along_m, time_s, is_layover = positions.along_m[own], positions.time_s[own], positions.is_layover[own]
    stops_m = quantum_index.stops_along_m[positions.pattern[own.start]]
    has_arrived = along_m[-1] >= stops_m[-1] - AT_STOP_M or (is_layover[-1] and along_m[-1] > stops_m.mean())
    behind_m = stops_m if has_arrived else stops_m[stops_m < along_m[-1] - AT_STOP_M]
    # A bus that stands at the end reached it with the first of its pings there.
    moving = slice(
        np.searchsorted(along_m, min(along_m[-1], stops_m[-1]) - AT_STOP_M) + 1 if has_arrived else None
    )
    passed_s = np.interp(behind_m, along_m[moving], time_s[moving])
    # Before its first ping, it is taken to have kept the timetable's pace.
    if np.isfinite(due_s := forecast.due_s).all():
        passed_s -= (np.interp(along_m[0], stops_m, due_s) - due_s[: len(behind_m)]).clip(min=0)
    return forecast.pass_stops(passed_s)
