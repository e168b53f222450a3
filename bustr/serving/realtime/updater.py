"""Trip updates for the moment of the latest vehicle positions."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.driving import predict_stop_times, span_patterns
from bustr.serving.forecaster import Forecaster
from bustr.serving.realtime.blocks import BlockFollower
from bustr.serving.realtime.cancellations import Cancellation
from bustr.serving.realtime.forecasts import TripForecast, split_by_trip
from bustr.serving.realtime.message import build_message
from bustr.serving.realtime.positions import Positions
from bustr.serving.realtime.progress import find_remaining, mark_passed_stops
from bustr.serving.realtime.tracker import TrackedBuses, Tracker
from bustr.serving.realtime.traffic import LiveTraffic
from bustr.serving.realtime.trip_assignment import TripAssignment
from bustr_transit.arrow import index_in, to_epoch_s
from bustr_transit.clock import to_service_date
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.positions import TimedPositions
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
# A bus may go this long between pings.
_ENDING_S = 240.0

_Builder = Callable[[], FeatureBuilder]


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
        self._blocks = BlockFollower()
        self._cancellations: list[Cancellation] = []  # since the last feed
        self._remembered: dict[str, TripForecast] = {}  # by name, the latest of each trip that had a bus
        self._first_s = self._now_s = 0.0
        self.heard_s = 0.0  # the time of the latest message's newest ping, or its own if it has none
        self._is_outdated = False
        self._day: date | None = None
        self._in_force: dict[date, Feed] = {}  # on the service day and those either side
        self._traffic: dict[Feed, LiveTraffic] = {}

    def observe(self, seen: Positions) -> None:
        """Take in one message's pings, and move the clock to its time."""
        self._first_s = self._first_s or seen.made_s
        if not 0 < self._now_s - seen.made_s <= _MAX_STALE_S:
            self._now_s = seen.made_s
        self._tracker.add(seen.pings)
        self._cancellations += seen.cancellations
        pings_s = to_epoch_s(seen.pings["event_time"])
        self.heard_s = float(pings_s.max()) if len(pings_s) else seen.made_s

    def reopen(self) -> None:
        """Take up the model and the timetable afresh, before the next feed. Any thread may call this."""
        self._is_outdated = True

    @property
    def visits(self) -> pa.Table:
        """The recent `stop_visits` of the tracked buses, as of the latest feed."""
        return self._tracker.visits

    def build_feed(self) -> Any:
        """Build the `FeedMessage` of trip updates for the time of the latest positions."""
        now_s = self._now_s
        today = to_service_date(now_s, self.forecaster.timetables.timezone)
        if today != self._day or self._is_outdated:
            self._begin_day(today)
        builders = {feed: cache(partial(self._builder, feed, today)) for feed in self._in_force.values()}
        cancellations, self._cancellations = list(dict.fromkeys(self._cancellations)), []
        for day, feed in self._in_force.items():
            self._assignment.cancel(feed, day, cancellations, now_s)

        buses = self._tracker.locate(now_s)
        tracked = [
            f for feed, builder in builders.items() for f in self._forecast_tracked(feed, buses, builder)
        ]
        self._blocks.observe(tracked, now_s)
        untracked = [
            f
            for day, feed in self._in_force.items()
            for f in self._forecast_untracked(feed, day, builders[feed])
        ]
        following = self._blocks.follow(untracked, {forecast.trip.name for forecast in tracked}, now_s)
        cancelled = {trip.name: trip for trip in self._assignment.list_cancelled(now_s)}
        forecasts = [*tracked, *self._recall_departed(tracked, buses), *following]
        running = [forecast for forecast in forecasts if forecast.trip.name not in cancelled]
        return build_message(running, cancelled.values(), int(now_s))

    def _begin_day(self, day: date) -> None:
        if self._day or self._is_outdated:
            self._is_outdated = False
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

    def _forecast_tracked(self, feed: Feed, buses: TrackedBuses, builder: _Builder) -> Iterator[TripForecast]:
        """Predict the stops ahead of each bus that is on a trip, from its latest ping."""
        quantum_index = self.forecaster.timetables.quantum_index(feed)
        trajectories = buses.trajectories.filter(pc.field("feed_id") == feed.feed_id)
        positions = TimedPositions.of(quantum_index, trajectories, buses.pings, STOP_VISITS.empty())
        if not (assigned := self._assignment.assign(feed, positions.trajectories, buses.latest_pings)):
            return
        trips, departures_s = list(assigned.values()), feed.trips["departures_s"]
        due_s = [trip.origin_s + departures_s[trip.row][0].as_py() if trip.origin_s else 0 for trip in trips]
        ahead = find_remaining(
            quantum_index, positions, np.array(list(assigned)), np.array(due_s), self._now_s
        )
        calls = predict_stop_times(self.forecaster, builder(), ahead)
        forecasts = split_by_trip(
            quantum_index.network, trips, ahead.pattern, ahead.start_s, calls, _SEEN_START_S
        )
        for row, forecast in zip(assigned, forecasts, strict=True):
            yield mark_passed_stops(forecast, quantum_index, positions, row)

    def _forecast_untracked(self, feed: Feed, day: date, builder: _Builder) -> Iterator[TripForecast]:
        """Predict a service day's trips that have no bus, as if each left on time."""
        quantum_index = self.forecaster.timetables.quantum_index(feed)
        trips, leaves_s = self._assignment.find_unserved(
            feed, day, self._now_s, self._blocks.list_blocks(day)
        )
        if trips:
            pattern = index_in(
                feed.trips["pattern_id"].take([trip.row for trip in trips]), quantum_index.pattern_ids
            )
            calls = predict_stop_times(
                self.forecaster, builder(), span_patterns(quantum_index, pattern, leaves_s)
            )
            yield from split_by_trip(quantum_index.network, trips, pattern, leaves_s, calls, _UNSEEN_START_S)

    def _recall_departed(self, tracked: list[TripForecast], buses: TrackedBuses) -> list[TripForecast]:
        """Give the trips whose bus has ended them and gone on, while their last stop is still due."""
        heard, now_s = set(buses.latest_pings["vehicle_id"].to_pylist()), self._now_s
        self._remembered |= {forecast.trip.name: forecast for forecast in tracked}
        self._remembered = {name: f for name, f in self._remembered.items() if f.due_s[-1] >= now_s}
        present = {forecast.trip.name for forecast in tracked}
        departed = []
        for name, last in self._remembered.items():
            # Few buses are seen at the last stop itself. One that was all but there has ended its trip too.
            is_about_to_end = last.end_s - (last.trip.seen_s or 0) <= _ENDING_S and last.end_s <= now_s
            has_ended = last.passed == len(last.stop_ids) or (
                is_about_to_end and last.trip.vehicle_id in heard
            )
            if name not in present and has_ended:
                departed.append(last.pass_stops(last.arrival_s))
        return departed
