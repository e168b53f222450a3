"""Every point that a day's buses pass, in order: out of the garage, through their trips and back."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bustr_transit.simulator.service import DUTIES, SHAPES, Duty, ScheduledTrip, schedule_trips
from bustr_transit.simulator.streets import BLOCK_STEPS, Borough, find_blocks, trace

_GARAGE = (24, 12)
# A driver allows this long for each step to the first stop, and so is usually early.
_PULL_OUT_STEP_S = 18

TRIPS = tuple(trip for duty in DUTIES for trip in schedule_trips(duty))
_SHAPE_STARTS = dict(zip(SHAPES, np.cumsum([0, *(len(shape.points) for shape in SHAPES)]), strict=False))


class Itinerary(NamedTuple):
    """One row a waypoint, duty after duty. A terminal comes twice: it ends one leg and starts the next."""

    points: np.ndarray
    block: np.ndarray  # the street block that leads to it
    duty: np.ndarray  # index into DUTIES
    trip: np.ndarray  # index into TRIPS; on a deadhead, the trip that it leads to or from
    in_service: np.ndarray
    shape_point: np.ndarray  # index into `measure_shapes_m`; -1 off the shape
    stop_sequence: np.ndarray  # zero between stops
    scheduled_s: np.ndarray  # NaN where nothing is due


@cache
def plan_day(duties: tuple[Duty, ...], roadworks: bool) -> Itinerary:
    """List the waypoints of a day's duties. With `roadworks`, a route that has a detour takes it."""
    legs = []
    for duty in duties:
        trips = schedule_trips(duty)
        legs.append(_plan_garage_leg(duty, trips[0], leaving=True))
        legs.extend(_plan_trip_leg(duty, trip, roadworks) for trip in trips)
        legs.append(_plan_garage_leg(duty, trips[-1], leaving=False))
    return Itinerary(*map(np.concatenate, zip(*legs, strict=True)))


def measure_shapes_m(borough: Borough) -> np.ndarray:
    """Measure how far along its shape each point of each shape is. A last NaN serves points on none."""
    return np.concatenate([*(borough.measure_steps_m(shape.points).cumsum() for shape in SHAPES), [np.nan]])


def _plan_trip_leg(duty: Duty, trip: ScheduledTrip, roadworks: bool) -> Itinerary:
    shape = trip.shape
    points, on_shape = shape.points, np.arange(len(shape.points))
    if roadworks and shape.route.detour:
        points = shape.trace(shape.route.detour)
        same = (points[:, None] == shape.points).all(axis=2)
        on_shape = np.where(same.any(axis=1), same.argmax(axis=1), -1)
    sequences = np.zeros(len(shape.points) + 1, np.int64)
    sequences[shape.stop_indexes] = np.arange(1, len(shape.stop_indexes) + 1)
    return _make_leg(duty, trip, points)._replace(
        in_service=np.ones(len(points), bool),
        shape_point=np.where(on_shape < 0, -1, on_shape + _SHAPE_STARTS[shape]),
        stop_sequence=sequences[on_shape],
        scheduled_s=np.r_[trip.times_s, np.nan][on_shape],
    )


def _plan_garage_leg(duty: Duty, trip: ScheduledTrip, leaving: bool) -> Itinerary:
    x, y = trip.shape.points[0 if leaving else -1]
    corner = (_GARAGE[0], y) if y % BLOCK_STEPS == 0 else (x, _GARAGE[1])
    points = trace([_GARAGE, corner, (x, y)])
    leg = _make_leg(duty, trip, points if leaving else points[::-1])
    if leaving:
        leg.scheduled_s[0] = trip.start_s - 60 - _PULL_OUT_STEP_S * len(points)
    return leg


def _make_leg(duty: Duty, trip: ScheduledTrip, points: np.ndarray) -> Itinerary:
    """Make a leg through these points that is out of service, off any shape and unscheduled."""
    count = len(points)
    return Itinerary(
        points=points,
        block=find_blocks(points),
        duty=np.full(count, DUTIES.index(duty)),
        trip=np.full(count, TRIPS.index(trip)),
        in_service=np.zeros(count, bool),
        shape_point=np.full(count, -1),
        stop_sequence=np.zeros(count, np.int64),
        scheduled_s=np.full(count, np.nan),
    )
