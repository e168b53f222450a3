"""What the agency means to run in each borough: routes, shapes, duties, trips and the calendar."""

import itertools
import math
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, cached_property

import numpy as np

from bustr_transit.simulator.streets import Point, find_blocks, is_mid_block, trace

# A Monday. Clocks go forward in the night before the second Sunday.
FIRST_DAY = date(2024, 2, 26)
# The days of the week, from Monday, on which each service runs.
SERVICES = {"weekday": (0, 1, 2, 3, 4), "daily": (0, 1, 2, 3, 4, 5, 6), "weekend": (5, 6), "owl": (5, 6)}
_LAYOVER_S = 240


@dataclass(frozen=True)
class Route:
    """A line through the street lattice, given by the corners at which it turns."""

    code: str
    name: str
    corners: tuple[Point, ...]
    reports_trips: bool = True
    opens_late: bool = False
    detour: tuple[Point, ...] | None = None  # its corners on days of roadworks

    @property
    def is_loop(self) -> bool:
        """Whether it ends where it starts, and so has one direction."""
        return self.corners[0] == self.corners[-1]


MAIN = Route("01", "Main Street", ((2, 16), (54, 16)))
CROSSTOWN = Route(
    "02",
    "Crosstown",
    ((12, 2), (12, 16), (36, 16), (36, 30)),
    reports_trips=False,
    detour=((12, 2), (12, 4), (8, 4), (8, 12), (12, 12), (12, 16), (36, 16), (36, 30)),
)
LOOP = Route(
    "03", "Centre Loop", ((22, 8), (32, 8), (32, 24), (20, 24), (20, 8), (22, 8)), reports_trips=False
)
SPUR = Route("04", "Hospital", ((26, 28), (44, 28), (44, 20), (50, 20), (44, 20), (44, 6)))
LATE = Route("05", "New District", ((30, 16), (36, 16), (36, 60), (46, 60)), opens_late=True)
ROUTES = (MAIN, CROSSTOWN, LOOP, SPUR, LATE)


@dataclass(frozen=True)
class Shape:
    """A route in one direction. It serves the stop in the middle of every block."""

    route: Route
    direction: int

    @property
    def code(self) -> str:
        """Its id, the same in every borough."""
        return f"{self.route.code}-{self.direction}"

    @cached_property
    def points(self) -> np.ndarray:
        """Every lattice point that it passes."""
        return self.trace(self.route.corners)

    @cached_property
    def stop_indexes(self) -> np.ndarray:
        """Which of its points are stops."""
        return np.flatnonzero(is_mid_block(self.points))

    @cached_property
    def stop_blocks(self) -> np.ndarray:
        """The block of each stop, which identifies that stop."""
        return find_blocks(self.points)[self.stop_indexes]

    def trace(self, corners: tuple[Point, ...]) -> np.ndarray:
        """List the lattice points through `corners`, in this shape's direction."""
        return trace(corners[::-1] if self.direction else corners)


SHAPES = tuple(Shape(route, direction) for route in ROUTES for direction in range(2 - route.is_loop))


@dataclass(frozen=True)
class ScheduledTrip:
    """One trip of the timetable."""

    code: str
    shape: Shape
    start_s: int

    @cached_property
    def times_s(self) -> np.ndarray:
        """When it is due at each point of its shape. The timetable knows the rush hours, roughly."""
        hour = self.start_s / 3600
        step_s = 26 if 7 <= hour < 9 or 15 <= hour < 18 else 21 if 7 <= hour < 20 else 16
        return self.start_s + step_s * np.arange(len(self.shape.points))


@dataclass(frozen=True)
class Duty:
    """One bus's work: it leaves the garage, shuttles along a route between two hours, and goes back."""

    route: Route
    service: str
    first_hour: float
    last_hour: float


DUTIES = (
    Duty(MAIN, "daily", 6.0, 24.4),
    Duty(MAIN, "weekday", 7.0, 9.0),
    Duty(MAIN, "weekday", 16.0, 18.0),
    Duty(MAIN, "owl", 25.95, 27.1),  # across the clock change, and past 03:00 on Mondays
    Duty(CROSSTOWN, "weekday", 6.5, 19.5),
    Duty(CROSSTOWN, "weekend", 9.0, 17.0),
    Duty(LOOP, "weekday", 7.25, 18.5),
    Duty(LOOP, "weekend", 11.0, 16.0),
    Duty(SPUR, "daily", 7.0, 12.5),
    Duty(SPUR, "weekday", 14.5, 19.0),
    Duty(LATE, "daily", 7.0, 19.0),
)


@cache
def schedule_trips(duty: Duty) -> tuple[ScheduledTrip, ...]:
    """Schedule a duty's trips back to back, in alternate directions, with a layover after each."""
    shapes = itertools.cycle(shape for shape in SHAPES if shape.route == duty.route)
    trips: list[ScheduledTrip] = []
    start_s = round(duty.first_hour * 60) * 60
    while start_s < duty.last_hour * 3600:
        code = f"{duty.route.code}-{DUTIES.index(duty):02d}-{start_s // 3600:02d}{start_s // 60 % 60:02d}"
        trips.append(ScheduledTrip(code, next(shapes), start_s))
        start_s = math.ceil((trips[-1].times_s[-1] + _LAYOVER_S) / 60) * 60
    return tuple(trips)


@dataclass(frozen=True)
class SimulatedPeriod:
    """The weeks that are simulated, from `FIRST_DAY`, and what runs on each day."""

    weeks: int

    @property
    def days(self) -> list[date]:
        """Every service day, in order."""
        return [FIRST_DAY + timedelta(days=offset) for offset in range(7 * self.weeks)]

    @property
    def opening_day(self) -> date:
        """The late route's first day. It runs in the last week alone, so the test set is first to have it."""
        return self.days[-7]

    @property
    def cancellation(self) -> tuple[str, date]:
        """The service and day that are cancelled: the last owl bus, whose pings would start a new week."""
        return "owl", self.days[-1]

    def list_duties(self, day: date) -> tuple[Duty, ...]:
        """List the duties that run on a day."""
        return tuple(
            duty
            for duty in DUTIES
            if day.weekday() in SERVICES[duty.service]
            and (duty.service, day) != self.cancellation
            and (day >= self.opening_day or not duty.route.opens_late)
        )


def has_roadworks(day: date) -> bool:
    """Tell whether a day has roadworks, as every fourth Wednesday does, from the second week."""
    return (day - FIRST_DAY).days % 28 == 9
