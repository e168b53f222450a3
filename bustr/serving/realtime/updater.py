"""Trip updates for the moment of the latest vehicle positions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import cache, partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from bustr.serving.driving import drive, from_first_stops
from bustr.serving.forecaster import Forecaster
from bustr.serving.realtime.message import Forecast, build_message
from bustr.serving.realtime.positions import Positions
from bustr.serving.realtime.roster import Roster
from bustr.serving.realtime.tracker import Sightings, Tracker
from bustr.serving.realtime.traffic import LiveTraffic
from bustr_transit.arrow import index_in
from bustr_transit.features.builder import FeatureBuilder
from bustr_transit.features.reports import TimedPositions
from bustr_transit.matching.path_index import AT_STOP_M
from bustr_transit.timetable import Feed, in_force
from schemas.errors import InputError
from schemas.tables.movement import STOP_VISITS
from schemas.weeks import SERVICE_DAY_STARTS

# Weather comes by the hour.
_READ_LAKE_EVERY_S = 3600.0
# A cache may serve a message this much older than the last. Any older, it is the last that was wrong.
_STRAGGLER_S = 600.0
# A position may be this stale, and a bus that nobody tracks may leave this much off its time.
_SEEN_START_S, _UNSEEN_START_S = 15.0, 180.0


class Updater:
    """Time is the feed's own, so a recording replays as it ran.

    `open_forecaster` is called again each service day, which takes up a new model or timetable.
    """

    def __init__(self, open_forecaster: Callable[[], Forecaster]) -> None:
        self._open, self.forecaster = open_forecaster, open_forecaster()
        self._tracker, self._roster = Tracker(self.forecaster.run.config.matching), Roster()
        self._first_s = self._now_s = 0.0
        self._day: date | None = None
        self._in_force: dict[date, Feed] = {}  # on the service day and those either side
        self._traffic: dict[Feed, LiveTraffic] = {}

    def observe(self, seen: Positions) -> None:
        self._first_s = self._first_s or seen.made_s
        if not 0 < self._now_s - seen.made_s <= _STRAGGLER_S:
            self._now_s = seen.made_s
        self._tracker.add(seen.pings)
        self._roster.reported_starts_s = seen.starts_s

    def message(self) -> Any:
        """A `FeedMessage`."""
        zone = ZoneInfo(self.forecaster.timetables.timezone)
        day = (datetime.fromtimestamp(self._now_s, zone) - SERVICE_DAY_STARTS).date()
        if day != self._day:
            self._begin(day)
        sightings, forecasts = self._tracker.locate(self._now_s), []
        for feed in dict.fromkeys(self._in_force.values()):
            conditions = cache(partial(self._conditions, feed, day))
            forecasts += [*self._tracked(feed, sightings, conditions), *self._untracked(feed, conditions)]
        return build_message(forecasts, int(self._now_s))

    def _begin(self, day: date) -> None:
        if self._day:
            self.forecaster = self._open()
        timetables = self.forecaster.timetables
        around = (day + timedelta(days=shift) for shift in (-1, 0, 1))
        holding = {near: feed for near in around if (feed := in_force(timetables.feeds, near))}
        if not holding:
            nearest = timetables.nearest(day)[0]
            raise InputError(
                f"The positions are of {day}, but the nearest timetable, {nearest.source}, covers "
                f"{nearest.start_date} to {nearest.end_date}",
                "Name the current GTFS feed with --gtfs.",
            )
        self._tracker.use([timetables.network(feed) for feed in dict.fromkeys(holding.values())])
        self._tracker.forget(pc.field("service_date") < day - timedelta(days=1))
        self._roster.forget_before(day)
        self._day, self._in_force, self._traffic = day, holding, {}

    def _conditions(self, feed: Feed, day: date) -> FeatureBuilder:
        tracked, traffic = self._tracker.traversals, self._traffic.get(feed)
        if not (traffic and 0 <= self._now_s - traffic.read_s < _READ_LAKE_EVERY_S):
            history, layout = self.forecaster.history, self.forecaster.timetables.layout(feed)
            traffic = LiveTraffic(history, layout, day, self._now_s, min(self._first_s, self._now_s), tracked)
            self._traffic[feed] = traffic
        return traffic.conditions(tracked, self._now_s)

    def _tracked(
        self, feed: Feed, sightings: Sightings, conditions: Callable[[], FeatureBuilder]
    ) -> Iterator[Forecast]:
        layout = self.forecaster.timetables.layout(feed)
        runs = sightings.trajectories.filter(pc.field("feed_id") == feed.feed_id)
        reports = TimedPositions.of(layout, runs, sightings.pings, STOP_VISITS.empty())
        trips, latest, first_stops = [], [], []
        for run, trip in self._roster.assign(feed, reports.trajectories).items():
            report = reports.bounds[run + 1] - 1
            stops_m, at_m = layout.stops_along_m[reports.pattern[report]], reports.along_m[report]
            has_arrived = at_m >= stops_m[-1] - AT_STOP_M or (
                reports.is_layover[report] and at_m > stops_m.mean()
            )
            if not has_arrived:
                trips.append(trip)
                latest.append(report)
                first_stops.append(np.searchsorted(stops_m, at_m - AT_STOP_M))
        if not trips:
            return
        whole = from_first_stops(layout, reports.pattern[latest], reports.time_s[latest])
        ways = reports.stretches(np.array(latest), whole.end_m)
        # A bus at its terminal leaves when it is due, or now if that has passed.
        is_waiting = reports.is_layover[latest] | (ways.start_m <= whole.start_m + AT_STOP_M)
        due_s = [
            (trip.origin_s or -np.inf) + feed.trips["departures_s"][trip.row][0].as_py() for trip in trips
        ]
        ways = replace(
            ways,
            start_m=np.maximum(ways.start_m, whole.start_m),
            start_s=np.where(is_waiting, np.maximum(due_s, self._now_s), ways.start_s),
        )
        calls = drive(self.forecaster, conditions(), ways, np.array(first_stops))
        yield Forecast(layout, trips, ways.pattern, ways.start_s, calls, _SEEN_START_S)

    def _untracked(self, feed: Feed, conditions: Callable[[], FeatureBuilder]) -> Iterator[Forecast]:
        layout = self.forecaster.timetables.layout(feed)
        for day in (day for day, holding in self._in_force.items() if holding is feed):
            trips, leaves_s = self._roster.unserved(feed, day, self._now_s)
            if trips:
                pattern_ids = feed.trips["pattern_id"].take([trip.row for trip in trips])
                ways = from_first_stops(layout, index_in(pattern_ids, layout.pattern_ids), leaves_s)
                calls = drive(self.forecaster, conditions(), ways)
                yield Forecast(layout, trips, ways.pattern, leaves_s, calls, _UNSEEN_START_S)
