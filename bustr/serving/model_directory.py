"""The stored per-pattern models of one kind, found by route and stop as `Predictor` finds them."""

from typing import Any

from bustr.serving.directory import Directory, UnknownNameError, UnknownRouteError
from bustr.serving.home import find_record
from bustr_jax.models.per_pattern.patterns import PatternInfo
from bustr_jax.models.per_pattern.pcf.transfers import Leg
from bustr_jax.registry import Registry
from bustr_transit.timetable import Feed, load_feeds
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.run import Run


class ModelDirectory:
    """One model for each pattern, with the names that routes and stops had on the training days."""

    def __init__(self, run: Run, name: str) -> None:
        record = find_record(run.home, name)
        loaded = Registry(run.home).load_patterns(record, run.lake)
        self.models: list[Any] = loaded.models
        if not self.models:
            some = list(loaded.skipped.items())[:3]
            reasons = "".join(f"; it skipped {label}: {reason}" for label, reason in some)
            raise NotEnoughDataError(f"{record.id} has no patterns{reasons}", "Train it on more days.")
        self._patterns: list[PatternInfo] = [model.data.pattern for model in self.models]
        self._directories = {
            agency_id: _build_directory(
                [pattern for pattern in self._patterns if pattern.agency_id == agency_id],
                load_feeds(run.lake, agency_id, record.train.first, record.train.last),
            )
            for agency_id in dict.fromkeys(pattern.agency_id for pattern in self._patterns)
        }

    def find_models(self, route: str) -> list[Any]:
        """Find the models of a route, given by its id or name, or the model of a pattern's id."""
        wanted = self._find_patterns(route)
        return [model for model, own in zip(self.models, self._patterns, strict=True) if own in wanted]

    def find_leg(self, route: str, from_stop: str, to_stop: str) -> Leg:
        """Find a ride on the busiest modelled pattern of the route that has both stops in this order."""
        patterns, hints = self._find_patterns(route), []
        for agency_id in dict.fromkeys(pattern.agency_id for pattern in patterns):
            own = {pattern.pattern_id: pattern for pattern in patterns if pattern.agency_id == agency_id}
            route_name = next(iter(own.values())).route_name
            try:
                ride = self._directories[agency_id].find_ride_on(route_name, tuple(own), from_stop, to_stop)
                return Leg(own[ride.pattern_id], ride.from_index, ride.to_index)
            except UnknownNameError as refusal:
                hints.append(refusal.remedy)
        hints += [f"{pattern.label} stops at {', '.join(pattern.stop_ids)}." for pattern in patterns]
        raise ConfigError(
            f"No modelled pattern of route {route} goes from stop {from_stop} to {to_stop}", " ".join(hints)
        )

    def name_stop(self, pattern: PatternInfo, stop_index: int) -> str | None:
        """Give the name of one of a pattern's stops, if GTFS has one."""
        return self._directories[pattern.agency_id].stop_names[pattern.stop_ids[stop_index]]

    def _find_patterns(self, route: str) -> list[PatternInfo]:
        """Find a route's modelled patterns in every agency that has such a route, busiest first."""
        found = set()
        for agency_id, directory in self._directories.items():
            try:
                found |= {(agency_id, pattern_id) for pattern_id in directory.find_route(route).pattern_ids}
            except UnknownRouteError:
                continue
        patterns = [own for own in _busiest_first(self._patterns) if (own.agency_id, own.pattern_id) in found]
        if not patterns:
            known = ", ".join(sorted({pattern.route_name for pattern in self._patterns}))
            raise ConfigError(
                f"Route {route!r} has no model; those that have one are {known}",
                "Add it to tasks.routes in the config, and run `bustr train` again.",
            )
        # Several route ids may share a name. One that is asked for by its id is answered alone.
        return [pattern for pattern in patterns if pattern.is_called(route)] or patterns


def _build_directory(patterns: list[PatternInfo], feeds: list[Feed]) -> Directory:
    """Index one agency's modelled patterns. Where GTFS versions differ on a name, the last one's counts."""
    stop_names = dict.fromkeys(stop_id for pattern in patterns for stop_id in pattern.stop_ids)
    long_names: dict[str, str | None] = {}
    for feed in feeds:
        stop_names |= {stop["stop_id"]: stop["stop_name"] for stop in feed.stops.to_pylist()}
        long_names |= {route["route_id"]: route["route_long_name"] for route in feed.routes.to_pylist()}
    rows = [
        dict(pattern) | {"route_long_name": long_names.get(pattern.route_id)}
        for pattern in _busiest_first(patterns)
    ]
    return Directory(patterns=rows, routes=rows, stop_names=stop_names)


def _busiest_first(patterns: list[PatternInfo]) -> list[PatternInfo]:
    return sorted(patterns, key=lambda pattern: -pattern.train_runs)
