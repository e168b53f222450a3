"""The error of arrivals against their horizon, from sightings of buses to every stop ahead of them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bustr_jax.models.per_pattern.data import require_enough
from bustr_jax.models.per_pattern.day_parts import mark_peaks
from bustr_jax.models.per_pattern.helix.model import Estimator, Helix
from bustr_jax.models.per_pattern.peers import EvaluationContext
from bustr_jax.models.per_pattern.profile import fit_profile, look_up_profile
from bustr_jax.models.per_pattern.scores import Outcome

_MOST_SIGHTINGS = 2000  # each is scored at every stop ahead
_HORIZONS_MIN = (0, 5, 10, 20, 30, 45, 60)


def examine(model: Helix, peers: EvaluationContext) -> Iterator[Outcome]:
    data = model.data
    runs, sightings = model.read(data.split.test)
    buses = sightings.take(sightings.along_m < model.stops_m[-1])
    # Of sightings that become known together, such as the two times of a stop visit, the last is the news.
    buses = buses.take(np.diff(buses.known_s, append=np.inf) != 0)
    buses = buses.take(data.sample(len(buses.run), _MOST_SIGHTINGS))
    asked_s = buses.known_s
    ahead_s = runs.arrival_s[buses.run] - asked_s[:, None]
    is_ahead = (model.stops_m > buses.along_m[:, None]) & (ahead_s > 0)
    bus, stop = np.nonzero(is_ahead & (ahead_s <= model.settings.max_horizon_s))
    require_enough(len(bus), "arrivals to predict", data.split.test)

    latest = runs.latest_stop(buses.run, asked_s)
    delay_s = np.where(latest >= 0, runs.delay_s[buses.run, latest], 0)
    due_s = runs.due_s[buses.run[bus], stop]
    arrivals_s = {
        "helix": model.simulate(buses, asked_s, model.estimator(data.split.test))[bus, stop],
        "historical": model.simulate(buses, asked_s, _historical(model))[bus, stop],
    }
    # A run that fits no trip has no timetable, so there these two fall back on history.
    for name, timed_s in (("timetable", due_s), ("delay_stays", due_s + delay_s[bus])):
        arrivals_s[name] = np.where(np.isnan(timed_s), arrivals_s["historical"], timed_s)
    if peers.bustr_plus:
        drive_s = peers.drive_s(data, buses.along_m[bus], model.stops_m[stop], asked_s[bus])
        arrivals_s["bustr_plus"] = buses.time_s[bus] + drive_s

    actual_s = ahead_s[bus, stop]
    off_peak = mark_peaks(data.clock(asked_s[bus]))["off_peak"]
    slices = {"peak": ~off_peak, "off_peak": off_peak}
    for low, high in pairwise(_HORIZONS_MIN):
        name, rows = f"horizon={low:02d}-{high:02d} min", (60 * low < actual_s) & (actual_s <= 60 * high)
        slices |= {name: rows, f"peak_{name}": rows & ~off_peak, f"off_peak_{name}": rows & off_peak}
    predicted_s = {name: np.maximum(found - asked_s[bus], 0) for name, found in arrivals_s.items()}
    yield Outcome("arrival", actual_s, predicted_s, slices)


def _historical(model: Helix) -> Estimator:
    data = model.data
    past = model.past_samples()
    profile = fit_profile(past.segment, data.clock(past.enter_s), past.duration_s, len(model.bounds_m) - 1)
    return lambda segment, reached_s, _: look_up_profile(profile, data.clock(reached_s), segment)
