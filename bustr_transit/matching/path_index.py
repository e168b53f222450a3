"""Every path of an agency's feed versions, numbered and laid out flat for compiled code."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.geometry import Plane
from bustr_transit.network.model import Network
from bustr_transit.timetable import in_force

NONE = -1  # in place of the number of a feed, path, trip or ping
# A standing bus's position wanders by this much, and a bus this close to a stop is at it.
AT_STOP_M = 30.0

# A path's terminals, along it and on the plane. `rarity` falls from 1 as it has more trips.
_ENDS = np.dtype(
    [(name, np.float64) for name in ("first_stop_m", "last_stop_m", "rarity")]
    + [(name, np.float64, 2) for name in ("first_point", "last_point")]
)


class Lists(NamedTuple):
    """A column of lists. Row `i` is `values[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, column: pa.ChunkedArray, dtype: type = np.float64) -> "Lists":
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        return cls(
            np.r_[0, np.cumsum(lengths, dtype=np.int64)], pc.list_flatten(column).to_numpy().astype(dtype)
        )

    @property
    def firsts(self) -> np.ndarray:
        return self.values[self.starts[:-1]]

    @property
    def lasts(self) -> np.ndarray:
        return self.values[self.starts[1:] - 1]

    @property
    def owners(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Claim(NamedTuple):
    """What a report's route and trip allow: the paths `first` up to `end`, or else a reason for none."""

    first: int = 0
    end: int = 0
    trip: int = NONE
    path: int = NONE  # the trip's
    refusal: str | None = None


class PathIndex:
    """Paths are ordered by feed and then by route name, so that any claim is a range of them."""

    def __init__(self, networks: Sequence[Network]) -> None:
        self.feeds = [network.feed for network in networks]
        self.agency_id, self.timezone = self.feeds[-1].agency_id, self.feeds[-1].timezone
        self.paths = pa.concat_tables(_named_paths(network) for network in networks).combine_chunks()
        self.path_feeds = np.repeat(
            np.arange(len(networks)), [network.paths.num_rows for network in networks]
        )
        self.stops_m = Lists.of(self.paths["stops_along_m"])
        self.segment_ends_m = Lists.of(self.paths["segment_ends_m"])
        self.stop_ids = pc.list_flatten(self.paths["stop_ids"]).combine_chunks()
        self.segment_ids = pc.list_flatten(self.paths["segment_ids"]).combine_chunks()

        trips = pa.concat_tables(feed.trips for feed in self.feeds)
        paths = pc.index_in(_within_feed(trips, "pattern_id"), _within_feed(self.paths, "pattern_id"))
        trips = trips.append_column("path", paths).filter(paths.is_valid())
        self.trips = trips.sort_by([("path", "ascending"), ("trip_id", "ascending")]).combine_chunks()
        self.trip_paths = self.trips["path"].to_numpy().astype(np.int64)
        self.path_trip_starts = np.searchsorted(self.trip_paths, np.arange(self.paths.num_rows + 1))
        named = zip(self.path_feeds[self.trip_paths].tolist(), self.trips["trip_id"].to_pylist(), strict=True)
        self._trip_numbers = {name: number for number, name in enumerate(named)}

        latitudes, longitudes = Lists.of(self.paths["latitudes"]), Lists.of(self.paths["longitudes"])
        self.plane = Plane.around(latitudes.values, longitudes.values)
        self.points = Lists(latitudes.starts, self.plane.to_metres(latitudes.values, longitudes.values))
        self.ends = np.empty(self.paths.num_rows, _ENDS)
        self.ends["first_stop_m"], self.ends["last_stop_m"] = self.stops_m.firsts, self.stops_m.lasts
        self.ends["first_point"], self.ends["last_point"] = self.points.firsts, self.points.lasts
        self.ends["rarity"] = 1 / np.sqrt(np.diff(self.path_trip_starts).clip(min=1))

        self._route_names = self.paths["route_name"].to_pylist()
        self._siblings: dict[int, Claim] = {}  # the paths of each path's route
        self._routes = [self._claims_by_route(feed) for feed in range(len(self.feeds))]

    def feed_on(self, day: int) -> int:
        """The version in force on a date, given in days since 1970."""
        feed = in_force(self.feeds, date_of(day))
        return NONE if feed is None else self.feeds.index(feed)

    def trip_named(self, feed: int, trip_id: str | None) -> int:
        return self._trip_numbers.get((feed, trip_id), NONE)

    def claim(self, feed: int, route: str | None, trip_id: str | None) -> Claim:
        """A known trip speaks for its route, unless the report names another route of the feed."""
        if feed == NONE:
            return Claim(refusal="no_feed_in_force")
        routes, trip = self._routes[feed], self.trip_named(feed, trip_id)
        of_route = routes.get(route or None)
        if trip != NONE:
            path = int(self.trip_paths[trip])
            if of_route is None or of_route.first <= path < of_route.end:
                of_route = self._siblings[path]
                return Claim(of_route.first, of_route.end, trip, path)
        return of_route or Claim(refusal="unknown_route")

    def _claims_by_route(self, feed: int) -> dict[str | None, Claim]:
        first, end = np.searchsorted(self.path_feeds, [feed, feed + 1]).tolist()
        by_name: dict[str, Claim] = {}
        for path in range(first, end):
            name = self._route_names[path]
            by_name[name] = Claim(by_name[name].first if name in by_name else path, path + 1)
        self._siblings |= {path: by_name[self._route_names[path]] for path in range(first, end)}
        claims: dict[str | None, Claim] = {}
        routes = self.feeds[feed].routes.sort_by("is_modelled").to_pylist()
        for column in ("route_name", "route_id"):  # an id wins over a name that is spelled the same
            for route in routes:
                of_name = by_name.get(route["route_name"], Claim(refusal="route_has_no_trips"))
                claims[route[column]] = (
                    of_name if route["is_modelled"] else Claim(refusal="route_not_modelled")
                )
        return claims | {None: Claim(first, end)}


def date_of(day: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(day))


def _named_paths(network: Network) -> pa.Table:
    patterns = network.feed.patterns
    names = patterns["route_name"].take(pc.index_in(network.paths["pattern_id"], patterns["pattern_id"]))
    named = network.paths.append_column("route_name", names)
    return named.sort_by([("route_name", "ascending"), ("pattern_id", "ascending")])


def _within_feed(table: pa.Table, column: str) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(table["feed_id"], table[column], "/")
