"""A bus that follows a script, remembers what it really did, and sends pings. Times count from `EIGHT`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tests.bustr_transit.matching import town
from tests.bustr_transit.matching.situations.timetable import CRUISE_MPS, DWELL_S, Trip

_NOISE_M = 5  # on each axis
_EMPTY_MPS = 13


class Service(NamedTuple):
    """One trip as it was really driven. The first stop has no arrival and the last no departure."""

    trip: Trip
    arrivals_s: np.ndarray
    departures_s: np.ndarray


class Sign(NamedTuple):
    """The ids that a bus reports from a moment on."""

    from_s: float
    vehicle: str
    route: str | None
    trip: str | None


@dataclass
class Pings:
    """What a bus sent. A situation may spoil them before they are matched."""

    time_s: np.ndarray
    points: np.ndarray
    is_sound: np.ndarray

    def spoil(self, rows, points):
        self.points[rows], self.is_sound[rows] = points, False

    def find(self, time_s):
        """The first ping at or after a time."""
        return min(np.searchsorted(self.time_s, time_s), len(self.time_s) - 1)


class Bus:
    """Appears at a point at a time, and does what it is told, one thing after another."""

    def __init__(self, rng, point, time_s, vehicle="bus"):
        self.rng = rng
        self.services, self.layovers, self.empty_runs = [], [], []
        self.signs = [Sign(-np.inf, vehicle, None, None)]
        self.spoilers = []  # each is called with the `Pings`
        self._track = [(time_s, *np.ravel(point))]

    @classmethod
    def ready_for(cls, trip, rng, vehicle="bus"):
        """A bus that shows a trip, at its first stop, a few minutes before it is due to leave."""
        point = trip.line.at(trip.line.stops_m[0])
        return cls(rng, point, trip.leaves_s - rng.uniform(180, 420), vehicle).show(trip)

    @property
    def now_s(self):
        return self._track[-1][0]

    def show(self, trip, at_s=None, route=None):
        """Report a trip from now on, or from `at_s`, with its own route unless another is given."""
        return self._change_sign(at_s, route=route or trip.line.route, trip=trip.id)

    def rename(self, vehicle, at_s):
        """Report another vehicle id from a moment on."""
        self._change_sign(at_s)
        self.signs = [sign._replace(vehicle=vehicle) if sign.from_s >= at_s else sign for sign in self.signs]
        return self

    def rest(self, for_s=0, until_s=-np.inf):
        """Stand out of service."""
        self.layovers.append((self.now_s, max(self.now_s + for_s, until_s)))
        self._stand(self.layovers[-1][1] - self.now_s)
        return self

    def drive_empty(self, points, speed_mps=_EMPTY_MPS):
        """Drive through some points out of service."""
        from_s = self.now_s
        self._drive(points, speed_mps)
        self.empty_runs.append((from_s, self.now_s))
        return self

    def serve(self, trip, late_s=None, shown=True, dwells_s=None, queue=None, from_m=None):
        """Wait for a trip's time, and drive it, by default up to 90 s late.

        `dwells_s` sets the dwell at some stops, by index. `queue` is a distance and a time to stand there.
        `from_m` is where the bus sets off, if that is a little past the first stop.
        """
        line, last = trip.line, len(trip.line.stops_m) - 1
        if shown:
            self.show(trip)
        self.rest(until_s=trip.leaves_s + (self.rng.uniform(0, 90) if late_s is None else late_s))
        arrivals_s, departures_s = [np.nan], [self.now_s]
        from_m = from_m or line.stops_m[0]
        for stop, to_m in enumerate(line.stops_m[1:], 1):
            speed_mps = CRUISE_MPS * self.rng.uniform(0.85, 1.15)
            if queue and from_m < queue[0] <= to_m:
                self._drive(line.between(from_m, queue[0]), speed_mps)
                self._stand(queue[1])
                from_m = queue[0]
            self._drive(line.between(from_m, to_m), speed_mps)
            arrivals_s.append(self.now_s)
            from_m = to_m
            if stop in line.waits_s:
                self.rest(line.waits_s[stop])
            elif line.stops_m[0] < to_m < line.stops_m[last] and not line.is_second_row(stop):
                self._stand((dwells_s or {}).get(stop, DWELL_S * self.rng.uniform(0.5, 1.5)))
            departures_s.append(self.now_s if stop < last else np.nan)
        self.services.append(Service(trip, np.array(arrivals_s), np.array(departures_s)))
        return self

    def locate(self, time_s):
        """Where the bus really was, as a GPS receiver would have it."""
        times_s, *axes = np.transpose(self._track)
        points = np.column_stack([np.interp(np.atleast_1d(time_s), times_s, axis) for axis in axes])
        return points + self.rng.normal(0, _NOISE_M, points.shape)

    def send_pings(self, every_s):
        time_s = np.arange(np.ceil(self._track[0][0] + self.rng.uniform(0, every_s)), self.now_s, every_s)
        pings = Pings(time_s, self.locate(time_s), np.ones(len(time_s), bool))
        for spoil in self.spoilers:
            spoil(pings)
        return pings

    def to_rows(self, pings, ids):
        """Rows of the table `pings`. `ids` is what the agency reports: "trip", "route" or "none"."""
        shown = np.searchsorted([sign.from_s for sign in self.signs], pings.time_s, "right") - 1
        _, vehicles, routes, trips = zip(*(self.signs[number] for number in shown), strict=True)
        return town.pings(
            np.column_stack([town.EIGHT + pings.time_s, pings.points]),
            vehicle=pa.array(vehicles),
            route=None if ids == "none" else pa.array(routes, pa.string()),
            trip=pa.array(trips, pa.string()) if ids == "trip" else None,
        )

    def _change_sign(self, at_s, **ids):
        at_s = self.now_s if at_s is None else at_s
        place = sum(sign.from_s <= at_s for sign in self.signs)
        self.signs.insert(place, self.signs[place - 1]._replace(from_s=at_s, **ids))
        return self

    def _stand(self, for_s):
        self._track.append((self.now_s + for_s, *self._track[-1][1:]))

    def _drive(self, points, speed_mps):
        for point in np.array(points, float):
            self._track.append((self.now_s + np.hypot(*(point - self._track[-1][1:])) / speed_mps, *point))
