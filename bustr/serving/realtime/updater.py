"""Trip updates for the moment of the latest vehicle positions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date, timedelta
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bustr.serving.driving import predict_stop_times, span_patterns
from bustr.serving.forecaster import Forecaster
from bustr.serving.realtime.message import Forecast, build_message
from bustr.serving.realtime.positions import Positions
from bustr.serving.realtime.tracker import TrackedBuses, Tracker
from bustr.serving.realtime.traffic import LiveTraffic
from bustr.serving.realtime.trip_assignment import TripAssignment
from bustr_transit.arrow import index_in
from bustr_transit.clock import to_service_date
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.positions import TimedPositions
from bustr_transit.matching.path_index import AT_STOP_M
from bustr_transit.timetable import Feed, find_feed_in_force
from schemas.errors import ConfigError, InputError
from schemas.tables.movement import STOP_VISITS

# The lake is read again this often, since weather comes by the hour.
_READ_LAKE_EVERY_S = 3600.0
# A cache may serve a message up to this much older than the last one, and the clock then stays where it is.
# If a message is older still, it was the last one's time that was wrong, and the clock goes back.
_MAX_STALE_S = 600.0
# A position may be this stale, and a bus that nobody tracks may leave this much off its time.
_SEEN_START_S, _UNSEEN_START_S = 15.0, 180.0


class Updater:
    """Turns vehicle positions into trip updates.

    Its clock is the feed's own, so a recording replays as it ran. `open_forecaster` is called again each
    service day, which takes up a new model or timetable.
    """

    def __init__(self, open_forecaster: Callable[[], Forecaster]) -> None:
        self._open, self.forecaster = open_forecaster, open_forecaster()
        if not any(feed.has_timetable for feed in self.forecaster.timetables.feeds):
            raise ConfigError(
                f"Agency {self.forecaster.agency.id} has no GTFS, and trip updates refer to its trips",
                "Name a feed with --gtfs. `bustr predict` works without one.",
            )
        self._tracker, self._assignment = Tracker(self.forecaster.run.config.matching), TripAssignment()
        self._first_s = self._now_s = 0.0
        self._day: date | None = None
        self._in_force: dict[date, Feed] = {}  # on the service day and those either side
        self._traffic: dict[Feed, LiveTraffic] = {}

    def observe(self, seen: Positions) -> None:
        """Take in one message's pings, and move the clock to its time."""
        self._first_s = self._first_s or seen.made_s
        if not 0 < self._now_s - seen.made_s <= _MAX_STALE_S:
            self._now_s = seen.made_s
        self._tracker.add(seen.pings)
        self._assignment.reported_starts_s = seen.starts_s

    def build_feed(self) -> Any:
        """Build the `FeedMessage` of trip updates for the time of the latest positions."""
        day = to_service_date(self._now_s, self.forecaster.timetables.timezone)
        if day != self._day:
            self._begin_day(day)
        buses, forecasts = self._tracker.locate(self._now_s), []
        for feed in dict.fromkeys(self._in_force.values()):
            builder = cache(partial(self._builder, feed, day))
            forecasts += [
                *self._forecast_tracked(feed, buses, builder),
                *self._forecast_untracked(feed, builder),
            ]
        return build_message(forecasts, int(self._now_s))

    def _begin_day(self, day: date) -> None:
        if self._day:
            self.forecaster = self._open()
        timetables = self.forecaster.timetables
        around = (day + timedelta(days=shift) for shift in (-1, 0, 1))
        holding = {near: feed for near in around if (feed := find_feed_in_force(timetables.feeds, near))}
        if not holding:
            nearest = timetables.nearest(day)[0]
            raise InputError(
                f"The positions are of {day}, but the nearest timetable, {nearest.source}, covers "
                f"{nearest.start_date} to {nearest.end_date}",
                "Name the current GTFS feed with --gtfs.",
            )
        self._tracker.use([timetables.network(feed) for feed in dict.fromkeys(holding.values())])
        self._tracker.forget(pc.field("service_date") < day - timedelta(days=1))
        self._assignment.forget_before(day)
        self._day, self._in_force, self._traffic = day, holding, {}

    def _builder(self, feed: Feed, day: date) -> FeatureBuilder:
        tracked, traffic = self._tracker.traversals, self._traffic.get(feed)
        if not (traffic and 0 <= self._now_s - traffic.read_s < _READ_LAKE_EVERY_S):
            history, quantum_index = self.forecaster.history, self.forecaster.timetables.quantum_index(feed)
            traffic = LiveTraffic(
                history, quantum_index, day, self._now_s, min(self._first_s, self._now_s), tracked
            )
            self._traffic[feed] = traffic
        return traffic.update_builder(tracked, self._now_s)

    def _forecast_tracked(
        self, feed: Feed, buses: TrackedBuses, builder: Callable[[], FeatureBuilder]
    ) -> Iterator[Forecast]:
        """Predict the stops ahead of each bus that is on a trip, from its latest ping."""
        quantum_index = self.forecaster.timetables.quantum_index(feed)
        trajectories = buses.trajectories.filter(pc.field("feed_id") == feed.feed_id)
        positions = TimedPositions.of(quantum_index, trajectories, buses.pings, STOP_VISITS.empty())
        trips, latest, first_stops = [], [], []
        for row, trip in self._assignment.assign(feed, positions.trajectories).items():
            ping = positions.bounds[row + 1] - 1
            stops_m, at_m = quantum_index.stops_along_m[positions.pattern[ping]], positions.along_m[ping]
            has_arrived = at_m >= stops_m[-1] - AT_STOP_M or (
                positions.is_layover[ping] and at_m > stops_m.mean()
            )
            if not has_arrived:
                trips.append(trip)
                latest.append(ping)
                first_stops.append(np.searchsorted(stops_m, at_m - AT_STOP_M))
        if not trips:
            return
        whole = span_patterns(quantum_index, positions.pattern[latest], positions.time_s[latest])
        stretches = positions.make_stretches(np.array(latest), whole.end_m)
        # A bus at its terminal leaves when it is due, or now if that has passed.
        is_waiting = positions.is_layover[latest] | (stretches.start_m <= whole.start_m + AT_STOP_M)
        due_s = [
            (trip.origin_s or -np.inf) + feed.trips["departures_s"][trip.row][0].as_py() for trip in trips
        ]
        stretches = replace(
            stretches,
            start_m=np.maximum(stretches.start_m, whole.start_m),
            start_s=np.where(is_waiting, np.maximum(due_s, self._now_s), stretches.start_s),
        )
        calls = predict_stop_times(self.forecaster, builder(), stretches, np.array(first_stops))
        yield Forecast(quantum_index, trips, stretches.pattern, stretches.start_s, calls, _SEEN_START_S)

    def _forecast_untracked(self, feed: Feed, builder: Callable[[], FeatureBuilder]) -> Iterator[Forecast]:
        """Predict the trips that have no bus, as if each left on time."""
        quantum_index = self.forecaster.timetables.quantum_index(feed)
        for day in (day for day, holding in self._in_force.items() if holding is feed):
            trips, leaves_s = self._assignment.find_unserved(feed, day, self._now_s)
            if trips:
                pattern_ids = feed.trips["pattern_id"].take([trip.row for trip in trips])
                stretches = span_patterns(
                    quantum_index, index_in(pattern_ids, quantum_index.pattern_ids), leaves_s
                )
                calls = predict_stop_times(self.forecaster, builder(), stretches)
                yield Forecast(quantum_index, trips, stretches.pattern, leaves_s, calls, _UNSEEN_START_S)
