"""Ask the per-pattern models for link times, journeys, delays and arrivals.

    from bustr import ask

    ask.arrivals("101", datetime(2024, 5, 15, 17, 30), home="bustr-home")

All four questions take their arguments alike, and find routes and stops as `bustr.Predictor` does:

- A route goes by its id or name, or by a pattern's id. A stop goes by its id or name.
- `at` is when the question is asked: the answer uses only the pings that had arrived by then. With no zone it
  is the agency's local time. By default it is now.
- `home` is the folder of an earlier `bustr run`, by default ./bustr-home. `config` is needed only if it keeps
  the tables outside the home.
- The home may also come first, as a path or a `Run`: `ask.arrivals("bustr-home", "101", at)`.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bustr.serving.home import DEFAULT_HOME, open_run
from bustr.serving.model_directory import ModelDirectory
from bustr.serving.queries import read_time_s
from bustr_jax.models.per_pattern.convlstm.model import ConvLstm
from bustr_jax.models.per_pattern.delay_lstm.features import DelayQueries
from bustr_jax.models.per_pattern.delay_lstm.model import DelayLstm
from bustr_jax.models.per_pattern.helix.model import Helix
from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.models.per_pattern.pcf.journeys import Planner
from bustr_jax.models.per_pattern.pcf.waits import LONGEST_WAIT_S
from bustr_transit.clock import to_local_time
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.run import Run
from schemas.tables.movement import STOP_VISITS

__all__ = [
    "Arrival",
    "Delay",
    "JourneyLeg",
    "JourneyTime",
    "LinkTime",
    "Ride",
    "arrivals",
    "delays",
    "journey",
    "link_times",
]

log = logging.getLogger(__name__)

# With no bus seen for this long, a forecast of link times has little to go on but the usual ones.
_RECENT_S = 2 * 3600.0
# A bus that has been silent for longer may have left service.
_UNDER_WAY_WITHIN_S = 900.0


class Ride(NamedTuple):
    """One bus of a journey. The stops may be given by name as well as by id."""

    route: str
    from_stop_id: str
    to_stop_id: str


@dataclass(frozen=True)
class LinkTime:
    """The running time from one stop to the next, for buses in one time step."""

    pattern: str
    step_start: datetime
    from_stop_id: str
    to_stop_id: str
    running_s: float
    usual_s: float
    from_stop_name: str | None = None
    to_stop_name: str | None = None


@dataclass(frozen=True)
class JourneyLeg:
    """The walk to a stop, the wait there and the ride on one bus."""

    pattern: str
    from_stop_id: str
    to_stop_id: str
    walk_s: float  # to the stop, from the leg before
    wait_s: float
    ride_s: float
    from_stop_name: str | None = None
    to_stop_name: str | None = None


@dataclass(frozen=True)
class JourneyTime:
    """The time of a whole journey, and of each of its legs."""

    legs: list[JourneyLeg]
    sum_s: float
    total_s: float  # the legs combined by regression, which is the better estimate
    arrival_time: datetime


@dataclass(frozen=True)
class Delay:
    """How late one bus will be at one stop."""

    pattern: str
    vehicle_id: str
    stop_id: str
    schedule_arrival_time: datetime
    delay_s: float  # the LSTM's; positive is late
    averaged_delay_s: float  # its average with the weather RNN's
    stop_name: str | None = None


@dataclass(frozen=True)
class Arrival:
    """When one bus will reach one stop."""

    pattern: str
    vehicle_id: str
    stop_id: str
    arrival_time: datetime
    stop_name: str | None = None


_Place = str | Path
_Rides = Sequence[tuple[str, str, str]]


def link_times(
    run: Run | _Place | None = None,
    route: str | datetime | None = None,
    at: datetime | None = None,
    *,
    home: _Place | None = None,
    config: _Place | None = None,
) -> list[LinkTime]:
    """Predict the running time of each of a route's links over the next time steps, with `convlstm`."""
    stored, subject, at = _open("convlstm", (run, route, at), home, config)
    models = stored.find_models(str(subject))
    return [answer for model in models for answer in _predict_link_times(stored, model, at)]


def journey(
    run: Run | _Place | _Rides | None = None,
    rides: _Rides | datetime | None = None,
    at: datetime | None = None,
    *,
    home: _Place | None = None,
    config: _Place | None = None,
) -> JourneyTime:
    """Predict the time of a journey for a rider who reaches its first stop at `at`, with `pcf`.

    Each of the `rides` is a `Ride`, or a plain (route, from stop, to stop).
    """
    stored, taken, at = _open("pcf", (run, rides, at), home, config)
    if not taken:
        raise ConfigError("The journey has no rides", "Give a route and two stops for each.")
    if any(isinstance(ride, str) or len(ride) != len(Ride._fields) for ride in taken):
        raise ConfigError(f"{taken!r} is not a list of rides", "Give [(route, from_stop, to_stop), ...].")
    planner = Planner(tuple(stored.find_leg(*map(str, ride)) for ride in taken), stored.models)
    return _predict_journey(stored, planner, at)


def delays(
    run: Run | _Place | None = None,
    route: str | datetime | None = None,
    at: datetime | None = None,
    *,
    home: _Place | None = None,
    config: _Place | None = None,
) -> list[Delay]:
    """Predict how late each of a route's buses under way will be at its next stops, with `delay_lstm`."""
    stored, subject, at = _open("delay_lstm", (run, route, at), home, config)
    models = stored.find_models(str(subject))
    answers = [answer for model in models for answer in _predict_delays(stored, model, at)]
    if not answers:
        raise _no_bus_error(subject, at)
    return answers


def arrivals(
    run: Run | _Place | None = None,
    route: str | datetime | None = None,
    at: datetime | None = None,
    *,
    home: _Place | None = None,
    config: _Place | None = None,
) -> list[Arrival]:
    """Predict when each of a route's buses under way will reach each stop ahead of it, with `helix`."""
    stored, subject, at = _open("helix", (run, route, at), home, config)
    models = stored.find_models(str(subject))
    answers = [answer for model in models for answer in _predict_arrivals(stored, model, at)]
    if not answers:
        raise _no_bus_error(subject, at)
    return answers


def _open(
    model: str, arguments: tuple[Any, Any, Any], home: _Place | None, config: _Place | None
) -> tuple[ModelDirectory, Any, datetime]:
    """Load a question's models, and return them with its subject (a route or rides) and its time.

    `arguments` are (home, subject, at). A caller who leaves out the home fills them one place to the left.
    """
    first, subject, at = arguments
    if not isinstance(first, Run | Path) and (subject is None or isinstance(subject, datetime)):
        if subject is not None and at is not None:
            raise ConfigError("The time is given twice", "Give `at` once.")
        first, subject, at = None, first, subject or at
    if subject is None or isinstance(subject, datetime):
        raise ConfigError("The question names no route", "Give a route, or the rides of a journey.")
    if (first is not None and home is not None) or (isinstance(first, Run) and config is not None):
        raise ConfigError(
            "The home or its config is given twice", "Give a route and a datetime, then home= and config=."
        )
    run = first if isinstance(first, Run) else open_run(first or home or DEFAULT_HOME, config, model)
    return ModelDirectory(run, model), subject, at or datetime.now(UTC)


def _predict_link_times(stored: ModelDirectory, model: ConvLstm, at: datetime) -> Iterator[LinkTime]:
    pattern = model.data.pattern
    now_s = read_time_s(at, pattern.timezone)
    origin = np.array([int(now_s // model.settings.step_s)])
    steps = model.list_steps_ahead(origin)[0]
    times = model.read(model.data.days_around(now_s))
    if not ((now_s - _RECENT_S < times.known_s) & (times.known_s <= now_s)).any():
        log.warning("No bus of %s was seen in the two hours before; expect the usual times", pattern.label)
    running_s, usual_s = model.forecast_s(times, origin)[0], model.look_up_usual_s(steps, model.trend_s)
    for ahead, link in np.ndindex(running_s.shape):
        yield LinkTime(
            pattern=pattern.label,
            step_start=_to_local_second(pattern, steps[ahead] * model.settings.step_s),
            from_stop_id=pattern.stop_ids[link],
            to_stop_id=pattern.stop_ids[link + 1],
            running_s=float(running_s[ahead, link]),
            usual_s=float(usual_s[ahead, link]),
            from_stop_name=stored.name_stop(pattern, link),
            to_stop_name=stored.name_stop(pattern, link + 1),
        )


def _predict_journey(stored: ModelDirectory, planner: Planner, at: datetime) -> JourneyTime:
    first = planner.models[0]
    first_pattern = first.data.pattern
    start_s = read_time_s(at, first_pattern.timezone)
    expected = planner.predict(np.array([start_s]), first.data.days_around(start_s))
    legs = []
    for number, (pattern, board, alight) in enumerate(planner.journey):
        wait_s = float(expected.wait_s[0, number])
        if wait_s >= LONGEST_WAIT_S:
            raise NotEnoughDataError(
                f"No bus of {pattern.label} left stop {pattern.stop_ids[board]} within an hour of "
                f"{_to_local_second(first_pattern, expected.ready_s[0, number]):%H:%M} on {first.past_days}",
                "Ask about a time when the route runs.",
            )
        legs.append(
            JourneyLeg(
                pattern=pattern.label,
                from_stop_id=pattern.stop_ids[board],
                to_stop_id=pattern.stop_ids[alight],
                walk_s=planner.walks_s[number],
                wait_s=wait_s,
                ride_s=float(expected.ride_s[0, number]),
                from_stop_name=stored.name_stop(pattern, board),
                to_stop_name=stored.name_stop(pattern, alight),
            )
        )
    total_s = float(planner.combine_s(expected)[0])
    arrival_time = _to_local_second(first_pattern, start_s + total_s)
    return JourneyTime(legs, float(expected.total_s[0]), total_s, arrival_time)


def _predict_delays(stored: ModelDirectory, model: DelayLstm, at: datetime) -> Iterator[Delay]:
    data, pattern = model.data, model.data.pattern
    now_s = read_time_s(at, pattern.timezone)
    days = data.days_around(now_s)
    observed = VisitGrid.of(data.read(STOP_VISITS, days), len(pattern.stop_ids))
    bus = np.arange(len(observed.known_s))
    stop = observed.latest_stop(bus, np.full(len(bus), now_s))
    is_timed = (stop >= 0) & (stop < pattern.links) & np.isfinite(observed.delay_s[bus, stop])
    bus = bus[is_timed & (now_s - observed.known_s[bus, stop] <= _UNDER_WAY_WITHIN_S)]
    if not len(bus):
        return
    queries = DelayQueries.build(data, days, observed, bus, stop[bus])
    lstm_s, rnn_s = model.predict_delays_s(queries, model.lstm), model.predict_delays_s(queries, model.rnn)
    for row, due_s in enumerate(model.read_timetable_s(days, observed.trajectory_ids.take(bus))):
        for ahead, later in enumerate(range(queries.stop[row] + 1, len(due_s))[: queries.stops_ahead]):
            delay_s = float(lstm_s[row, ahead])
            yield Delay(
                pattern=pattern.label,
                vehicle_id=observed.vehicle_ids[bus[row]],
                stop_id=pattern.stop_ids[later],
                schedule_arrival_time=_to_local_second(pattern, due_s[later]),
                delay_s=delay_s,
                averaged_delay_s=(delay_s + float(rnn_s[row, ahead])) / 2,
                stop_name=stored.name_stop(pattern, later),
            )


def _predict_arrivals(stored: ModelDirectory, model: Helix, at: datetime) -> Iterator[Arrival]:
    pattern = model.data.pattern
    now_s = read_time_s(at, pattern.timezone)
    days = model.data.days_around(now_s)
    observed, positions = model.read(days)
    known = positions.take(positions.known_s <= now_s)
    is_latest = np.diff(known.trajectory, append=-1) != 0
    buses = known.take(is_latest & (now_s - known.time_s <= _UNDER_WAY_WITHIN_S))
    arrival_s = model.simulate(buses, np.full(len(buses.trajectory), now_s), model.make_estimator(days))
    for bus, stop in zip(*np.nonzero(np.isfinite(arrival_s)), strict=True):
        yield Arrival(
            pattern=pattern.label,
            vehicle_id=observed.vehicle_ids[buses.trajectory[bus]],
            stop_id=pattern.stop_ids[stop],
            arrival_time=_to_local_second(pattern, arrival_s[bus, stop]),
            stop_name=stored.name_stop(pattern, stop),
        )


def _no_bus_error(route: str, at: datetime) -> NotEnoughDataError:
    return NotEnoughDataError(
        f"No bus of route {route} was under way in the {_UNDER_WAY_WITHIN_S / 60:.0f} minutes "
        f"before {at:%Y-%m-%d %H:%M}",
        "Run the stages up to match on newer pings, or ask about a time that the tables cover.",
    )


def _to_local_second(pattern: PatternInfo, epoch_s: float) -> datetime:
    return to_local_time(round(epoch_s), pattern.timezone)
