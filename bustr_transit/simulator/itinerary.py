"""Every point that a day's buses pass, in order: out of the garage, through their trips and back."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bustr_transit.simulator.service import DUTIES, SHAPES, Duty, Trip, trips_of
from bustr_transit.simulator.streets import BLOCK_STEPS, Borough, blocks_of, trace

_GARAGE = (24, 12)
# A driver allows this long for each step to the first stop, and so is usually early.
_PULL_OUT_STEP_S = 18

TRIPS = tuple(trip for duty in DUTIES for trip in trips_of(duty))
_SHAPE_STARTS = dict(zip(SHAPES, np.cumsum([0, *(len(shape.points) for shape in SHAPES)]), strict=False))


class Itinerary(NamedTuple):
    """One row a waypoint, duty after duty. A terminal comes twice: it ends one leg and starts the next."""

    points: np.ndarray
    block: np.ndarray  # that leads to it
    duty: np.ndarray  # index into DUTIES
    trip: np.ndarray  # index into TRIPS; on a garage run, the trip that it leads to or from
    in_service: np.ndarray
    shape_point: np.ndarray  # index into `shape_distances_m`; -1 off the shape
    stop_sequence: np.ndarray  # zero between stops
    scheduled_s: np.ndarray  # NaN where nothing is due


@cache
def plan_day(duties: tuple[Duty, ...], roadworks: bool) -> Itinerary:
    legs = []
    for duty in duties:
        trips = trips_of(duty)
        legs.append(_garage_leg(duty, trips[0], leaving=True))
        legs.extend(_trip_leg(duty, trip, roadworks) for trip in trips)
        legs.append(_garage_leg(duty, trips[-1], leaving=False))
    return Itinerary(*map(np.concatenate, zip(*legs, strict=True)))


def shape_distances_m(borough: Borough) -> np.ndarray:
    """How far along its shape each point of each shape is, then NaN for a point on none."""
    return np.concatenate([*(borough.steps_m(shape.points).cumsum() for shape in SHAPES), [np.nan]])


def _trip_leg(duty: Duty, trip: Trip, roadworks: bool) -> Itinerary:
    shape = trip.shape
    points, on_shape = shape.points, np.arange(len(shape.points))
    if roadworks and shape.route.detour:
        points = shape.trace(shape.route.detour)
        same = (points[:, None] == shape.points).all(axis=2)
        on_shape = np.where(same.any(axis=1), same.argmax(axis=1), -1)
    sequences = np.zeros(len(shape.points) + 1, np.int64)
    sequences[shape.stop_indexes] = np.arange(1, len(shape.stop_indexes) + 1)
    return _leg(duty, trip, points)._replace(
        in_service=np.ones(len(points), bool),
        shape_point=np.where(on_shape < 0, -1, on_shape + _SHAPE_STARTS[shape]),
        stop_sequence=sequences[on_shape],
        scheduled_s=np.r_[trip.times_s, np.nan][on_shape],
    )


def _garage_leg(duty: Duty, trip: Trip, leaving: bool) -> Itinerary:
    x, y = trip.shape.points[0 if leaving else -1]
    corner = (_GARAGE[0], y) if y % BLOCK_STEPS == 0 else (x, _GARAGE[1])
    points = trace([_GARAGE, corner, (x, y)])
    leg = _leg(duty, trip, points if leaving else points[::-1])
    if leaving:
        leg.scheduled_s[0] = trip.start_s - 60 - _PULL_OUT_STEP_S * len(points)
    return leg


def _leg(duty: Duty, trip: Trip, points: np.ndarray) -> Itinerary:
    count = len(points)
    return Itinerary(
        points=points,
        block=blocks_of(points),
        duty=np.full(count, DUTIES.index(duty)),
        trip=np.full(count, TRIPS.index(trip)),
        in_service=np.zeros(count, bool),
        shape_point=np.full(count, -1),
        stop_sequence=np.zeros(count, np.int64),
        scheduled_s=np.full(count, np.nan),
    )
