"""The versions of an agency that has no GTFS, made from its stops and the patterns that were driven.

A week's version depends on that week and the few before it, so a new week never changes an earlier one.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import group_bounds, index_in
from bustr_transit.feeds.visits.merging import TRIP_KEY, number_groups
from bustr_transit.geometry import Plane
from bustr_transit.network.driven_patterns import StopIds, find_driven_patterns, is_within
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.ids import content_id
from schemas.tables.driven import DRIVEN_PATTERNS
from schemas.tables.timetable import PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS
from schemas.weeks import days_of, monday_of

VISIT_COLUMNS = (*TRIP_KEY, "trip_stop_sequence", "stop_id", "route_id")  # of `reported_visits`
UNNAMED_ROUTE = "unnamed"  # for trips that name none

# A pattern is kept for this many weeks of data after it was last driven: past a holiday, or a part week.
_KEPT_WEEKS = 4
# A week's pattern that lacks at most this share of another week's stops is the same one, less well seen.
_SAME_PATTERN_SHARE = 0.2
_BUS = 3  # GTFS `route_type`

_RouteStops = tuple[str, StopIds]


def build_driven_feeds(visits: pa.Table, stops: pa.Table, agency: Agency) -> list[Feed]:
    """Build the versions straight from rows of `reported_visits` and `listed_stops`, oldest first."""
    weeks = sorted(pc.unique(visits["week"]).to_pylist())
    found = [list_driven_patterns([visits.filter(pc.field("week") == week)], stops, week) for week in weeks]
    return assemble_feeds(pa.concat_tables([DRIVEN_PATTERNS.empty(), *found]), stops, agency)


def list_driven_patterns(parts: Iterable[pa.Table], stops: pa.Table, week: str) -> pa.Table:
    """Find a week's `driven_patterns`. Each of the `parts` has `VISIT_COLUMNS` of whole trips."""
    sequences: dict[str, Counter[StopIds]] = defaultdict(Counter)
    for visits in parts:
        for (route, stop_ids), trips in _count_sequences(visits, stops["stop_id"]).items():
            sequences[route][stop_ids] += trips
    points = Plane.around(stops["latitude"], stops["longitude"]).to_metres(
        stops["latitude"], stops["longitude"]
    )
    places = dict(zip(stops["stop_id"].to_pylist(), points.tolist(), strict=True))
    keys = {"agency_id": stops["agency_id"][0].as_py(), "week": week}
    return DRIVEN_PATTERNS.from_records(
        [
            keys | {"route_id": route, "stop_ids": list(stop_ids), "trips": trips}
            for route in sorted(sequences)
            for stop_ids, trips in find_driven_patterns(sequences[route], places).items()
        ]
    )


def assemble_feeds(driven: pa.Table, stops: pa.Table, agency: Agency) -> list[Feed]:
    """Turn `driven_patterns` into versions, oldest first. A new one starts when the patterns change."""
    by_week: dict[str, dict[_RouteStops, int]] = defaultdict(dict)
    for row in driven.sort_by("week").to_pylist():
        by_week[row["week"]][row["route_id"], tuple(row["stop_ids"])] = row["trips"]
    weekly = list(by_week.values())
    feeds: list[Feed] = []
    current: set[_RouteStops] = set()
    for number, week in enumerate(by_week):
        patterns = _pool_weeks(weekly[max(number + 1 - _KEPT_WEEKS, 0) : number + 1])
        if set(patterns) != current:
            if feeds:
                feeds[-1] = replace(feeds[-1], end_date=monday_of(week) - timedelta(days=1))
            feeds.append(_build_feed(agency, stops, patterns, monday_of(week), len(feeds)))
            current = set(patterns)
        feeds[-1] = replace(feeds[-1], end_date=days_of(week)[-1])
    return feeds


def _count_sequences(visits: pa.Table, stop_ids: pa.ChunkedArray) -> Counter[_RouteStops]:
    """Count the trips of each route that reported each sequence of two or more known stops."""
    visits = visits.filter(index_in(visits["stop_id"], stop_ids) >= 0)
    visits = visits.sort_by([(name, "ascending") for name in (*TRIP_KEY, "trip_stop_sequence")])
    trip = number_groups(visits, TRIP_KEY)
    order = np.argsort(trip, kind="stable")
    bounds = group_bounds(trip[order], trip.max(initial=-1) + 1).tolist()
    routes, called = (visits[name].take(order).to_pylist() for name in ("route_id", "stop_id"))
    counts: Counter[_RouteStops] = Counter()
    for rows in map(slice, bounds[:-1], bounds[1:]):
        sequence = tuple(stop for stop, _ in groupby(called[rows]))
        if len(sequence) > 1:
            counts[next(filter(None, routes[rows]), UNNAMED_ROUTE), sequence] += 1
    return counts


def _pool_weeks(weeks: Sequence[Mapping[_RouteStops, int]]) -> list[_RouteStops]:
    """List the patterns of some weeks, the most driven first, less any that is another, ill seen."""
    trips: Counter[_RouteStops] = Counter()
    for week in weeks:
        trips.update(week)

    def is_copy(short: _RouteStops, long: _RouteStops) -> bool:
        lacking = len(long[1]) - len(short[1])
        if short[0] != long[0] or not 0 < lacking <= _SAME_PATTERN_SHARE * len(long[1]):
            return False
        # Within a week they were told apart by their trips.
        return is_within(short[1], long[1]) and not any(short in week and long in week for week in weeks)

    distinct = (pattern for pattern in trips if not any(is_copy(pattern, other) for other in trips))
    return sorted(distinct, key=lambda pattern: (-trips[pattern], pattern))


def _build_feed(
    agency: Agency, stops: pa.Table, patterns: Sequence[_RouteStops], start: date, precedence: int
) -> Feed:
    # The same id as GTFS would give, so that models keep their patterns if a feed comes later.
    pattern_ids = [content_id(agency.id, route, *stop_ids) for route, stop_ids in patterns]
    used = sorted({stop for _, stop_ids in patterns for stop in stop_ids})
    stops = stops.take(index_in(pa.array(used), stops["stop_id"])).drop_columns("agency_id")
    names = dict(zip(used, stops["stop_name"].to_pylist(), strict=True))
    feed_id = content_id(agency.id, agency.timezone, start, sorted(pattern_ids), stops.to_pydict())
    keys, routes = {"agency_id": agency.id, "feed_id": feed_id}, sorted({route for route, _ in patterns})
    return Feed(
        agency_id=agency.id,
        feed_id=feed_id,
        source="stop_visits",
        timezone=str(agency.timezone),
        start_date=start,
        end_date=start,
        precedence=precedence,
        routes=ROUTES.build(**keys, route_id=routes, route_name=routes, route_type=_BUS, is_modelled=True),
        stops=STOPS.build(**keys, **{name: stops[name] for name in stops.column_names}),
        patterns=PATTERNS.build(
            agency_id=agency.id,
            pattern_id=pattern_ids,
            route_id=[route for route, _ in patterns],
            route_name=[route for route, _ in patterns],
            headsign=[names[stop_ids[-1]] for _, stop_ids in patterns],
            stop_ids=[list(stop_ids) for _, stop_ids in patterns],
        ).sort_by("pattern_id"),
        trips=TRIPS.empty(),
        service_dates=SERVICE_DATES.empty(),
        shapes=SHAPES.empty(),
        pattern_ids=pattern_ids,
    )
