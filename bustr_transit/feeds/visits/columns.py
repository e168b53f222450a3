"""Find which column of a table of stop times holds what: by the config, the headers and the values."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.times import read_dates
from bustr_transit.feeds.values import read_integers, read_text
from bustr_transit.feeds.visits import names
from bustr_transit.feeds.visits.merging import TIMES, number_groups
from bustr_transit.feeds.visits.service_days import read_times_of_day_s
from bustr_transit.feeds.visits.time_columns import VISIT_TIMES, TimeColumns
from schemas.config.agency import VisitField
from schemas.errors import InputError

# Enough rows for whole trips and several snapshots, and few enough to try every column.
_SAMPLED_ROWS = 5000
# A column with more values than this holds ids or times, and no kinds of event.
_MAX_KINDS = 200


@dataclass(frozen=True)
class VisitLayout:
    """The columns of one table of stop times."""

    # By field: those of `visit_columns`, and `direction`, `account`, `arrival_delay` and `departure_delay`.
    columns: dict[str, str]
    # The fields that the table cannot be read without, each with a column that may be it, if one looks so.
    missing: dict[str, str | None]
    # The times that are a timetable's, so that the delay beside each is to be added.
    planned: frozenset[str]


def holds_stop_times(batch: SourceBatch) -> bool:
    """Tell whether a table says when buses were at stops, even if some column is still to be named."""
    layout = find_visit_columns(batch)
    times = layout.columns.keys() & VISIT_TIMES
    if batch.find("latitude", "lat", "vehicle_position_latitude", "position_latitude", "position_lat"):
        # Pings may name their next stop too, but they have no arrival or departure.
        return "stop_id" in layout.columns and bool(times - {"event_time"} or "event_type" in layout.columns)
    if "service_date" in layout.missing and not layout.missing["service_date"]:
        return False  # clocks on no date, as in GTFS stop_times.txt
    if not times:
        return "stop_id" in layout.columns and bool(layout.missing.get(TIMES[0]))
    # Two of three signs will do. A weather station has only the first.
    has_sides = times != {"event_time"} or "event_type" in layout.columns
    return ("stop_id" in layout.columns) + has_sides + ("trip_id_performed" not in layout.missing) >= 2


def find_visit_columns(batch: SourceBatch) -> VisitLayout:
    """Find a table's layout from its first batch. What the table leaves in doubt is listed as missing."""
    batch = batch.head(_SAMPLED_ROWS)
    named = _find_named_columns(batch)
    times = TimeColumns(batch, named, _list_spare(batch, named.values()))
    columns, chosen = times.columns, batch.agency.visit_columns
    absent = (field for field, title in chosen.items() if field not in columns and not batch.find(title))
    missing: dict[str, str | None] = dict.fromkeys(absent) | times.doubts
    spare = _list_spare(batch, columns.values())
    clocks = (_holds_clocks(batch, columns.get(field)) for field in (*TIMES, "event_time"))
    if "service_date" not in columns and any(clocks):
        dates = [column for column in spare if _suits(batch, "service_date", column, is_named=False)]
        if len(dates) == 1:
            columns["service_date"] = dates[0]
        else:
            missing["service_date"] = next(iter(dates), None)
    # A trip update may name its stop by sequence, and a bus's trips can be told by where they start again.
    if "stop_id" not in columns and not columns.keys() >= {"forecast_time", "trip_stop_sequence"}:
        missing["stop_id"] = _guess_id(batch, spare, changes_each_row=True)
    cues = columns.keys() & {"trip_stop_sequence", "direction", "trip_start"}
    if "trip_id_performed" not in columns and not ("vehicle_id" in columns and cues):
        missing["trip_id_performed"] = _guess_id(batch, spare, changes_each_row=False)
    if "forecast_time" not in columns and "trip_start" not in chosen and _differs_by_row(batch, columns):
        del columns["trip_start"]
    ordered = {field: missing[field] for field in get_args(VisitField) if field in missing}
    return VisitLayout(columns, ordered, times.planned)


def refuse_missing(batch: SourceBatch, layout: VisitLayout) -> None:
    """Raise an error that says which line of the config would name the first missing column, if any is."""
    for field, guess in layout.missing.items():
        if guess and field in TIMES:
            raise batch.make_error(
                "it is not clear which column has the times that were observed, as opposed to planned",
                f'Name it in bustr.toml. The likeliest: visit_columns.{field} = "{batch.titles[guess]}"',
            )
        likely = {field: guess} if guess else None
        raise batch.make_missing_column_error(field, "visit_columns", layout.columns.values(), likely)


def _find_named_columns(batch: SourceBatch) -> dict[str, str]:
    """Find the columns that the config names, and the others but for the times."""
    aliases = dict.fromkeys(batch.agency.visit_columns, ()) | names.ALIASES
    columns = batch.find_columns(aliases, (), "visit_columns")
    for field, patterns in names.FIELD_WORDS.items():
        spare = _list_spare(batch, columns.values())
        worded = (c for pattern in patterns for c in spare if names.has_words(batch, c, pattern))
        if field not in columns and (column := next((c for c in worded if _suits(batch, field, c)), None)):
            columns[field] = column
    events = (column for column in _list_spare(batch, columns.values()) if _holds_events(batch, column))
    if "event_type" not in columns and (column := next(events, None)):
        columns["event_type"] = column
    accounts = (column for column in _list_spare(batch, columns.values()) if _holds_accounts(batch, column))
    if column := next(accounts, None):
        columns["account"] = column
    if "trip_id_performed" not in columns and "trip_id_scheduled" in columns:
        columns["trip_id_performed"] = columns["trip_id_scheduled"]
    if _is_sequence_unset(batch, columns):
        del columns["trip_stop_sequence"]
    return columns


def _differs_by_row(batch: SourceBatch, columns: dict[str, str]) -> bool:
    """Tell whether what is named as the trip's start is rather each row's own, such as its link's."""
    keys = [
        columns[field] for field in ("trip_start", "service_date", "trip_id_performed") if field in columns
    ]
    return "trip_start" in columns and number_groups(batch.rows, keys).max(initial=0) > len(batch.rows) / 2


def _is_sequence_unset(batch: SourceBatch, columns: dict[str, str]) -> bool:
    """Tell whether the sequence column is blank, or has one value though a trip has several stops."""
    if not columns.keys() >= {"trip_id_performed", "trip_stop_sequence", "stop_id"}:
        return False
    places = pc.unique(read_text(batch, columns["trip_stop_sequence"])).drop_null()
    trips, calls = (
        number_groups(batch.rows, [columns[name] for name in key]).max(initial=0)
        for key in (["trip_id_performed"], ["trip_id_performed", "stop_id"])
    )
    return len(places) == 0 or (len(places) == 1 and calls > 2 * trips)


def _list_spare(batch: SourceBatch, used: Collection[str]) -> list[str]:
    plain = (field for field in batch.rows.schema if not pa.types.is_nested(field.type))
    return [field.name for field in plain if field.name not in used and not pa.types.is_binary(field.type)]


def _suits(batch: SourceBatch, field: str, column: str, is_named: bool = True) -> bool:
    """Tell whether a column's values could be a field's. `is_named` says that its header suggests so."""
    filled = len(batch.rows) - batch.rows[column].null_count
    try:
        if field == "trip_stop_sequence":
            return len(read_integers(batch, column).drop_null()) > filled / 2
        if field == "service_date":
            # Any number of five digits is a spreadsheet's date, so that takes a header to go by.
            is_number = pc.any(pc.match_substring_regex(read_text(batch, column), r"^\d{5}$")).as_py()
            return len(read_dates(batch, column).drop_null()) > filled / 2 and (is_named or not is_number)
    except InputError:
        return is_named  # reading it will say what is wrong
    return True


def _holds_clocks(batch: SourceBatch, column: str | None) -> bool:
    """Tell whether a column has times of day, which need a date."""
    try:
        return read_times_of_day_s(batch, column) is not None
    except InputError:
        return True


def _list_kinds(batch: SourceBatch, column: str) -> list[str]:
    """List the distinct words of a column that may sort rows into kinds; none for any other column."""
    if not (pa.types.is_string(kind := batch.rows[column].type) or pa.types.is_dictionary(kind)):
        return []
    values = pc.unique(batch.rows[column]).drop_null().cast(pa.string())
    return names.simplify_events(values).to_pylist() if len(values) <= _MAX_KINDS else []


def _holds_accounts(batch: SourceBatch, column: str) -> bool:
    """Tell whether a column says which rows are the timetable's and which were observed."""
    words = _list_kinds(batch, column)
    return all(any(re.match(kind, w) for w in words) for kind in (names.PLANNED_ROW, names.OBSERVED_ROW))


def _holds_events(batch: SourceBatch, column: str) -> bool:
    """Tell whether a column says which rows are arrivals and which are departures."""
    words = _list_kinds(batch, column)
    known = [[word for word in words if re.match(pattern, word)] for pattern in names.EVENT_WORDS.values()]
    header = " (event|type|kind|action|activity|typ|movement) |arr.*dep"
    if column in ("a_d", "ad") or names.has_words(batch, column, header):
        return any(len(word) > 1 or len(words) <= 2 for side in known for word in side)
    # Elsewhere, A and D may be routes, and IN and OUT directions.
    return (
        all(any(word not in ("a", "d", "in", "out") for word in side) for side in known) and len(words) < 10
    )


def _guess_id(batch: SourceBatch, spare: list[str], changes_each_row: bool) -> str | None:
    """Guess the stop, which changes from row to row and comes again, or the trip, which stays for a while."""
    scores = {}
    for column in spare:
        values = batch.rows[column].cast(pa.string())
        codes = index_in(values, pc.unique(values))
        if len(codes) < 2 or pc.any(pc.match_substring_regex(values, r"\d:\d\d|^-?\d+\.\d+$")).as_py():
            continue
        changes, distinct = np.mean(codes[1:] != codes[:-1]), codes.max() + 1
        counts_up = pc.all(pc.match_substring_regex(values, r"^\d\d?$")).as_py()
        if changes_each_row and changes > 0.4 and distinct <= len(codes) / 2:
            scores[column] = (not counts_up, distinct)
        elif not changes_each_row and 0 < changes < 0.4:
            scores[column] = (True, distinct)
    return max(scores, key=scores.__getitem__, default=None)
