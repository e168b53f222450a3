"""Section V: replayed journeys, and their waits and rides apart. Every answer is given at the start."""

from collections.abc import Iterator

import numpy as np

from bustr_jax.models.per_pattern.baselines import has_classic
from bustr_jax.models.per_pattern.fitting import Pairs
from bustr_jax.models.per_pattern.pcf import baselines
from bustr_jax.models.per_pattern.pcf.journeys import Planner, Riders
from bustr_jax.models.per_pattern.pcf.model import Pcf
from bustr_jax.models.per_pattern.pcf.rides import Rides, usual_ride_s
from bustr_jax.models.per_pattern.pcf.transfers import find_journeys
from bustr_jax.models.per_pattern.peers import EvaluationContext
from bustr_jax.models.per_pattern.scores import Outcome
from schemas.errors import NotEnoughDataError


def examine(model: Pcf, peers: EvaluationContext) -> Iterator[Outcome]:
    """The journeys that begin on this model's pattern."""
    split = model.data.split
    for journey in find_journeys([peer.data.pattern for peer in peers.models], model.data.tasks):
        if journey[0].line == model.data.pattern:
            planner = Planner(journey, peers.models)
            try:
                train, validation, test = map(planner.replay, (split.train, split.validation, split.test))
            except NotEnoughDataError as error:
                peers.skip(f"the journey {planner}", error.cause)
            else:
                yield from _examine_journey(planner, (train, validation), test, peers)


def _examine_journey(
    planner: Planner, past: tuple[Riders, Riders], test: Riders, peers: EvaluationContext
) -> Iterator[Outcome]:
    data = planner.data

    def by_bustr_plus(model: Pcf, rides: Rides) -> np.ndarray:
        stops_m = np.array(model.data.pattern.stops_m)
        ride_s = peers.drive_s(model.data, stops_m[rides.board], stops_m[rides.alight], rides.asked_s)
        return np.where(np.isnan(ride_s), usual_ride_s(model.data, model.profile, rides), ride_s)

    expected = planner.predict(test.start_s, data.split.test)
    plus = planner.predict(test.start_s, data.split.test, by_bustr_plus) if peers.bustr_plus else None
    totals = Pairs(past[0].start_s, past[0].total_s), Pairs(past[1].start_s, past[1].total_s)
    usual_s = baselines.historical(data, totals)
    found = {
        "pcf": planner.combine_s(expected),
        "pcf_sum": expected.total_s,
        "historical": usual_s(test.start_s),
    }
    found |= baselines.regressions(data, totals, test.start_s)
    if has_classic():
        everyone = Riders(*map(np.concatenate, zip(*past, strict=True)))
        found["time_series"] = baselines.time_series_s(usual_s, everyone, test)
    if plus:
        found["pcf_sum_bustr_plus"] = plus.total_s
    everybody = np.ones(len(test.start_s), bool)
    slices = dict.fromkeys([f"journey={planner}", f"transfers={len(planner.journey) - 1}"], everybody)
    yield Outcome("journey", test.total_s, found, slices)

    for number, (leg, model) in enumerate(zip(planner.journey, planner.models, strict=True)):
        ready = model.data.clock(expected.ready_s[:, number])
        waits = (
            Pairs(past[0].start_s, past[0].wait_s[:, number]),
            Pairs(past[1].start_s, past[1].wait_s[:, number]),
        )
        found = {
            "pcf": expected.wait_s[:, number],
            "historical": model.waits.historical_s(leg.board, ready),
            "headway_formula": model.waits.by_formula_s(leg.board, ready),
        } | baselines.regressions(data, waits, test.start_s)
        slices = {"at_transfer" if number else "at_first_stop": everybody}
        yield Outcome("wait", test.wait_s[:, number], found, slices)

        rides = planner.rides(number, test.start_s, expected.ready_s[:, number] + expected.wait_s[:, number])
        found = {
            "pcf": expected.ride_s[:, number],
            "historical": usual_ride_s(model.data, model.profile, rides),
        }
        found |= {"bustr_plus": plus.ride_s[:, number]} if plus else {}
        yield Outcome("ride", test.ride_s[:, number], found, {})
