"""The error of arrivals against their horizon, from positions of buses to every stop ahead of them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bustr_jax.models.per_pattern.answers import Answers
from bustr_jax.models.per_pattern.context import EvaluationContext
from bustr_jax.models.per_pattern.data import require_enough
from bustr_jax.models.per_pattern.day_parts import mark_peaks
from bustr_jax.models.per_pattern.helix.model import Estimator, Helix
from bustr_jax.models.per_pattern.profile import fit_profile, look_up_profile

_MOST_POSITIONS = 2000  # each is scored at every stop ahead
_HORIZONS_MIN = (0, 5, 10, 20, 30, 45, 60)


def answer_test_days(model: Helix, context: EvaluationContext) -> Iterator[Answers]:
    """Predict, from a sample of the buses' positions, the time until each stop ahead is reached."""
    data = model.data
    visits, positions = model.read(data.split.test)
    buses = positions.take(positions.along_m < model.stops_m[-1])
    # Of positions that become known together, such as the two times of a stop visit, only the last is asked.
    buses = buses.take(np.diff(buses.known_s, append=np.inf) != 0)
    buses = buses.take(data.sample(len(buses.trajectory), _MOST_POSITIONS))
    asked_s = buses.known_s
    ahead_s = visits.arrival_s[buses.trajectory] - asked_s[:, None]
    is_ahead = (model.stops_m > buses.along_m[:, None]) & (ahead_s > 0)
    bus, stop = np.nonzero(is_ahead & (ahead_s <= model.settings.max_horizon_s))  # a pair for each test row
    require_enough(len(bus), "arrivals to predict", data.split.test)

    latest = visits.latest_stop(buses.trajectory, asked_s)
    delay_s = np.where(latest >= 0, visits.delay_s[buses.trajectory, latest], 0)
    due_s = visits.due_s[buses.trajectory[bus], stop]
    arrivals_s = {
        "helix": model.simulate(buses, asked_s, model.make_estimator(data.split.test))[bus, stop],
        "historical": model.simulate(buses, asked_s, _fit_historical(model))[bus, stop],
    }
    # A trajectory that fits no trip has no timetable, so there these two fall back on history.
    for name, timed_s in (("timetable", due_s), ("delay_stays", due_s + delay_s[bus])):
        arrivals_s[name] = np.where(np.isnan(timed_s), arrivals_s["historical"], timed_s)
    if context.bustr_plus:
        drive_s = context.predict_drive_s(data, buses.along_m[bus], model.stops_m[stop], asked_s[bus])
        arrivals_s["bustr_plus"] = buses.time_s[bus] + drive_s

    actual_s = ahead_s[bus, stop]
    predicted_s = {name: np.maximum(found - asked_s[bus], 0) for name, found in arrivals_s.items()}
    slices = _slice_by_horizon(actual_s, mark_peaks(data.clock(asked_s[bus]))["off_peak"])
    yield Answers("arrival", actual_s, predicted_s, slices)


def _slice_by_horizon(actual_s: np.ndarray, off_peak: np.ndarray) -> dict[str, np.ndarray]:
    slices = {"peak": ~off_peak, "off_peak": off_peak}
    for low, high in pairwise(_HORIZONS_MIN):
        name, rows = f"horizon={low:02d}-{high:02d} min", (60 * low < actual_s) & (actual_s <= 60 * high)
        slices |= {name: rows, f"peak_{name}": rows & ~off_peak, f"off_peak_{name}": rows & off_peak}
    return slices


def _fit_historical(model: Helix) -> Estimator:
    data = model.data
    past = model.read_past_samples()
    profile = fit_profile(past.segment, data.clock(past.enter_s), past.duration_s, len(model.bounds_m) - 1)
    return lambda segment, reached_s, _: look_up_profile(profile, data.clock(reached_s), segment)
