"""Best guesses at what a table's header leaves open, from its values and from the timetable's."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.init.recognised import Proposal
from bustr.onboarding.places import list_places, share_near
from bustr_transit.arrow import index_in, mark_changes, to_floats
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.kinds import classify_columns
from bustr_transit.feeds.positions.columns import ALIASES
from bustr_transit.feeds.positions.guessing import guess_ping_columns
from bustr_transit.feeds.positions.points import split_points
from bustr_transit.feeds.values import read_ids, read_numbers, read_text
from bustr_transit.feeds.visits.columns import find_visit_columns
from bustr_transit.timetable import Feed
from bustr_transit.timetable_ids import TimetableIds

_JUDGED_ROWS = 20_000
# Buses off duty show no trip, but a column of something else seldom has this many of the timetable's ids.
_MIN_JOINED_SHARE = 0.6
# A bus keeps its route and its trip for many pings, while its speed may be any route's number by chance.
_MAX_CHANGING_SHARE = 0.2


def propose_ping_columns(batch: SourceBatch, feeds: Sequence[Feed]) -> list[Proposal]:
    """Propose a `columns` line for each field of a table of positions that only the values point to."""
    batch = split_points(batch).head(_JUDGED_ROWS)
    named = batch.find_columns(ALIASES, within_paths=True)
    guesses = guess_ping_columns(batch, feeds[-1].timezone if feeds else None)
    columns = {field: guess.column for field, guess in guesses.items()}
    if feeds and "latitude" not in named:
        stops = np.concatenate([list_places(feed.stops) for feed in feeds])
        places = _read_places(batch, columns)
        if share_near(places[:, ::-1], stops) > share_near(places, stops):
            columns["latitude"], columns["longitude"] = columns["longitude"], columns["latitude"]
    if feeds and "vehicle_id" in columns:
        ids = TimetableIds(feeds)
        for field, find in (("route_id", ids.find_route), ("trip_id", ids.find_trip)):
            joining = [] if field in columns else _rank_by_joins(batch, columns, find)
            steady = [column for column in joining if _is_steady(batch, column, columns["vehicle_id"])]
            if field == "route_id":
                steady = [column for column in steady if _follows_routes(batch, column, columns, feeds, ids)]
            if steady:
                columns[field] = steady[0]
    guessed = {field: column for field, column in columns.items() if column not in named.values()}
    return [_propose(batch, f"columns.{field}", column) for field, column in guessed.items()]


def propose_visit_columns(batch: SourceBatch, feeds: Sequence[Feed]) -> list[Proposal]:
    """Propose a `visit_columns` line for each field that a table of stop times leaves in doubt."""
    batch = batch.head(_JUDGED_ROWS)
    layout, ids = find_visit_columns(batch), TimetableIds(feeds)
    likely = dict(layout.missing)
    for field, find in (("stop_id", ids.find_stop), ("trip_id_performed", ids.find_trip)):
        joining = _rank_by_joins(batch, layout.columns, find) if field in likely else []
        if joining and likely[field] not in joining:
            likely[field] = joining[0]
    return [_propose(batch, f"visit_columns.{field}", column) for field, column in likely.items() if column]


def _propose(batch: SourceBatch, key: str, column: str) -> Proposal:
    values = pc.unique(read_text(batch.sample(100), column)).drop_null()[:2].to_pylist()
    return Proposal(key, batch.titles[column], f"it holds {', '.join(value[:30] for value in values)}")


def _read_places(batch: SourceBatch, columns: Mapping[str, str]) -> np.ndarray:
    axes = (read_numbers(batch, columns[axis], below_thousand=True) for axis in ("latitude", "longitude"))
    return np.column_stack([to_floats(axis) for axis in axes])


def _rank_by_joins(
    batch: SourceBatch, used: Mapping[str, str], find: Callable[[str], str | None]
) -> list[str]:
    """List the spare columns whose values are mostly ids of the timetable, those with the most first."""
    known = {}
    for column, kind in classify_columns(batch).items():
        if column not in used.values() and kind in ("number", "text") and _is_plain(batch.rows[column].type):
            counts = pc.value_counts(read_text(batch, column).drop_null()).to_pylist()
            joined = [each["counts"] for each in counts if find(each["values"])]
            if sum(joined) > _MIN_JOINED_SHARE * sum(each["counts"] for each in counts):
                known[column] = len(joined)
    return sorted(known, key=known.__getitem__, reverse=True)


def _is_plain(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_binary(kind))


def _is_steady(batch: SourceBatch, column: str, vehicles: str) -> bool:
    rows = (
        pa.table({"bus": read_ids(batch, vehicles), "id": read_text(batch, column)})
        .drop_null()
        .sort_by("bus")
    )
    changes = mark_changes(rows["id"])[~mark_changes(rows["bus"])]
    return bool(changes.sum() <= _MAX_CHANGING_SHARE * len(changes))


def _follows_routes(
    batch: SourceBatch, column: str, columns: Mapping[str, str], feeds: Sequence[Feed], ids: TimetableIds
) -> bool:
    """Tell whether pings lie along the routes that a column names. A flag that is always 1 names one too."""
    places, reported = _read_places(batch, columns), read_text(batch, column)
    near = 0.0
    for value in pc.unique(reported).drop_null().to_pylist():
        rows = index_in(reported, pa.array([value])) == 0
        stops = [_list_route_stops(feed, ids.find_route(value) or value) for feed in feeds]
        near += rows.sum() * share_near(places[rows], np.concatenate(stops))
    return near > _MIN_JOINED_SHARE * (len(reported) - reported.null_count)


def _list_route_stops(feed: Feed, route: str) -> np.ndarray:
    patterns = feed.patterns.filter((pc.field("route_id") == route) | (pc.field("route_name") == route))
    return list_places(
        feed.stops.filter(pc.is_in(feed.stops["stop_id"], pc.list_flatten(patterns["stop_ids"])))
    )
