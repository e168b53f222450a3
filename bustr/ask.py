"""Questions for the published models. An answer uses only the reports that had arrived by `at`.

`route` is a route's name or id, or a pattern's id. An `at` without a zone is the agency's local time.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from bustr_jax.models.per_pattern import store
from bustr_jax.models.per_pattern.convlstm.model import ConvLstm
from bustr_jax.models.per_pattern.delay_lstm.features import Moments
from bustr_jax.models.per_pattern.delay_lstm.model import DelayLstm
from bustr_jax.models.per_pattern.helix.model import Helix
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import Runs
from bustr_jax.models.per_pattern.pcf.journeys import Planner
from bustr_jax.models.per_pattern.pcf.model import Pcf
from bustr_jax.models.per_pattern.pcf.transfers import Leg
from bustr_jax.models.per_pattern.pcf.waits import LONGEST_WAIT_S
from bustr_jax.registry import Registry
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.run import Run
from schemas.tables.movement import STOP_VISITS

log = logging.getLogger(__name__)

_RECENT_S = 2 * 3600.0
# A bus that has been silent for longer may have left service.
_UNDER_WAY_WITHIN_S = 900.0


class Ride(NamedTuple):
    route: str
    from_stop_id: str
    to_stop_id: str


@dataclass(frozen=True)
class LinkTime:
    pattern: str
    step_start: datetime
    from_stop_id: str
    to_stop_id: str
    running_s: float
    usual_s: float


@dataclass(frozen=True)
class JourneyLeg:
    pattern: str
    from_stop_id: str
    to_stop_id: str
    walk_s: float  # to the stop, from the leg before
    wait_s: float
    ride_s: float


@dataclass(frozen=True)
class JourneyTime:
    legs: list[JourneyLeg]
    sum_s: float
    total_s: float  # the legs combined by regression, which is the better estimate
    arrival_time: datetime


@dataclass(frozen=True)
class Delay:
    pattern: str
    vehicle_id: str
    stop_id: str
    schedule_arrival_time: datetime
    delay_s: float  # the LSTM's; positive is late
    averaged_delay_s: float  # its average with the weather RNN's


@dataclass(frozen=True)
class Arrival:
    pattern: str
    vehicle_id: str
    stop_id: str
    arrival_time: datetime


def link_times(run: Run, route: str, at: datetime) -> list[LinkTime]:
    """`convlstm`: the running time of each of the route's links, in the present time step and the next."""
    models: list[ConvLstm] = _of_route(_load(run, "convlstm"), route)
    answers = []
    for model in models:
        line, now_s = model.case.line, _epoch_s(model, at)
        origin = np.array([int(now_s // model.settings.step_s)])
        steps = model.ahead(origin)[0]
        times = model.read(model.case.days_around(now_s))
        if not ((now_s - _RECENT_S < times.known_s) & (times.known_s <= now_s)).any():
            log.warning("No bus of %s was seen in the two hours before; expect the usual times", line.label)
        running_s, usual_s = model.forecast_s(times, origin)[0], model.usual_s(steps, model.trend_s)
        for ahead, link in np.ndindex(running_s.shape):
            start = _local(model, steps[ahead] * model.settings.step_s)
            times_s = float(running_s[ahead, link]), float(usual_s[ahead, link])
            answers.append(
                LinkTime(line.label, start, line.stop_ids[link], line.stop_ids[link + 1], *times_s)
            )
    return answers


def journey(run: Run, rides: Sequence[Ride], at: datetime) -> JourneyTime:
    """`pcf`: the time of a journey for a rider who reaches its first stop at `at`."""
    if not rides:
        raise ConfigError("The journey has no rides", "Give a route and two stops for each.")
    models: list[Pcf] = _load(run, "pcf")
    planner = Planner(tuple(_leg(models, ride) for ride in rides), models)
    first = planner.models[0]
    start_s = _epoch_s(first, at)
    expected = planner.predict(np.array([start_s]), first.case.days_around(start_s))
    legs = []
    for number, (leg, ride) in enumerate(zip(planner.journey, rides, strict=True)):
        wait_s, ride_s = float(expected.wait_s[0, number]), float(expected.ride_s[0, number])
        if wait_s >= LONGEST_WAIT_S:
            raise NotEnoughDataError(
                f"No bus of {leg.line.label} left stop {ride.from_stop_id} within an hour of "
                f"{_local(first, expected.ready_s[0, number]):%H:%M} on {first.past_days}",
                "Ask about a time when the route runs.",
            )
        legs.append(JourneyLeg(leg.line.label, *ride[1:], planner.walks_s[number], wait_s, ride_s))
    total_s = float(planner.combine_s(expected)[0])
    return JourneyTime(legs, float(expected.total_s[0]), total_s, _local(first, start_s + total_s))


def delays(run: Run, route: str, at: datetime) -> list[Delay]:
    """`delay_lstm`: how late each bus that is under way will be at its next stops."""
    models: list[DelayLstm] = _of_route(_load(run, "delay_lstm"), route)
    answers = []
    for model in models:
        case, now_s = model.case, _epoch_s(model, at)
        line, days = case.line, case.days_around(now_s)
        runs = Runs.of(case.read(STOP_VISITS, days), len(line.stop_ids))
        bus = np.arange(len(runs.known_s))
        stop = runs.latest_stop(bus, np.full(len(bus), now_s))
        is_timed = (stop >= 0) & (stop < line.links) & np.isfinite(runs.delay_s[bus, stop])
        bus = bus[is_timed & (now_s - runs.known_s[bus, stop] <= _UNDER_WAY_WITHIN_S)]
        if not len(bus):
            continue
        moments = Moments.at(case, days, runs, bus, stop[bus])
        lstm_s, rnn_s = model.delays_s(moments, model.lstm), model.delays_s(moments, model.rnn)
        for row, due_s in enumerate(model.read_timetable_s(days, runs.trajectory_ids.take(bus))):
            for ahead, later in enumerate(range(moments.stop[row] + 1, len(due_s))[: moments.stops_ahead]):
                where = line.label, runs.vehicle_ids[bus[row]], line.stop_ids[later]
                delay_s, by_rnn_s = float(lstm_s[row, ahead]), float(rnn_s[row, ahead])
                answers.append(Delay(*where, _local(model, due_s[later]), delay_s, (delay_s + by_rnn_s) / 2))
    return _unless_empty(answers, route, at)


def arrivals(run: Run, route: str, at: datetime) -> list[Arrival]:
    """`helix`: when each bus that is under way will reach each stop ahead of it."""
    models: list[Helix] = _of_route(_load(run, "helix"), route)
    answers = []
    for model in models:
        line, now_s = model.case.line, _epoch_s(model, at)
        days = model.case.days_around(now_s)
        runs, sightings = model.read(days)
        known = sightings.take(sightings.known_s <= now_s)
        is_latest = np.diff(known.run, append=-1) != 0
        buses = known.take(is_latest & (now_s - known.time_s <= _UNDER_WAY_WITHIN_S))
        arrival_s = model.simulate(buses, np.full(len(buses.run), now_s), model.estimator(days))
        for bus, stop in zip(*np.nonzero(np.isfinite(arrival_s)), strict=True):
            vehicle_id, arrival = runs.vehicle_ids[buses.run[bus]], _local(model, arrival_s[bus, stop])
            answers.append(Arrival(line.label, vehicle_id, line.stop_ids[stop], arrival))
    return _unless_empty(answers, route, at)


def _load(run: Run, name: str) -> list[Any]:
    """The model that was promoted by hand, else the newest."""
    registry = Registry(run.home)
    if not (records := registry.records(name=name)):
        raise NotEnoughDataError(
            f"{run.home.root}: no {name} is trained", f"Run `bustr run --models {name}`."
        )
    record = registry.in_use(records[-1].task) or records[-1]
    models, skipped = store.load_models(registry, record, run.lake)
    if not models:
        reasons = "".join(f"; it skipped {label}: {reason}" for label, reason in list(skipped.items())[:3])
        raise NotEnoughDataError(f"{record.id} has no patterns{reasons}", "Train it on more days.")
    return models


def _of_route(models: list[Any], route: str) -> list[Any]:
    if found := [model for model in models if model.case.line.is_called(route)]:
        return found
    known = ", ".join(sorted({model.case.line.route_name for model in models}))
    raise ConfigError(
        f"Route {route!r} has no model; those that have one are {known}",
        "Add it to tasks.routes in the config, and run `bustr train` again.",
    )


def _leg(models: list[Pcf], ride: Ride) -> Leg:
    """On the busiest of the route's patterns that has both stops in that order."""
    lines = [model.case.line for model in _of_route(models, ride.route)]
    for line in sorted(lines, key=lambda line: -line.train_runs):
        if ride.from_stop_id in line.stop_ids:
            board = line.stop_ids.index(ride.from_stop_id)
            if ride.to_stop_id in line.stop_ids[board + 1 :]:
                return Leg(line, board, line.stop_ids.index(ride.to_stop_id, board + 1))
    raise ConfigError(
        f"No modelled pattern of route {ride.route} goes from stop {ride.from_stop_id} to {ride.to_stop_id}",
        " ".join(f"{line.label} stops at {', '.join(line.stop_ids)}." for line in lines),
    )


def _unless_empty(answers: list[Any], route: str, at: datetime) -> list[Any]:
    if answers:
        return answers
    raise NotEnoughDataError(
        f"No bus of route {route} was under way in the {_UNDER_WAY_WITHIN_S / 60:.0f} minutes "
        f"before {at:%Y-%m-%d %H:%M}",
        "Run the stages up to match on newer reports, or ask about a time that the tables cover.",
    )


def _epoch_s(model: PatternModel, at: datetime) -> float:
    return at.replace(tzinfo=at.tzinfo or ZoneInfo(model.case.line.timezone)).timestamp()


def _local(model: PatternModel, epoch_s: float) -> datetime:
    return datetime.fromtimestamp(round(epoch_s), ZoneInfo(model.case.line.timezone))
