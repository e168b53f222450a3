"""Turn the rows of a table of stop times into `reported_visits`, or reject them with a reason."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s, to_floats, to_timestamps
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.row_filter import filter_rows
from bustr_transit.feeds.values import read_ids, read_integers, read_numbers, read_text
from bustr_transit.feeds.visits import names
from bustr_transit.feeds.visits.columns import VisitLayout
from bustr_transit.feeds.visits.merging import TIMES, TRIP_KEY, number_groups, number_visits, replace_columns
from bustr_transit.feeds.visits.service_days import cut_trips, date_trips, make_trip_keys, read_visit_times
from bustr_transit.feeds.visits.time_columns import DELAY_OF
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import REPORTED_VISITS
from schemas.weeks import service_dates_of, weeks_of

# What TIDES keeps in `trips_performed` rather than on each visit.
TRIP_FIELDS = ("vehicle_id", "route_id", "trip_id_scheduled")
# With so many different times for the average visit, the rows are forecasts rather than corrections.
_MAX_TIMES_PER_VISIT = 2.5
# With a time that has no side, so many are two kinds of row: arrived and left, or planned and observed.
_MAX_EVENTS_PER_VISIT = 1.5


def convert_visits(
    batch: SourceBatch, layout: VisitLayout, first_row: int, trips_performed: pa.Table, timezone: str
) -> Rows:
    """Convert a batch, whose first row is `first_row` of its table, into what `merge_visits` takes.

    `trips_performed` has the columns `trip_key` and `TRIP_FIELDS`.
    """
    columns, zone = layout.columns, batch.agency.avl_timezone or timezone
    ids = {
        name: read_ids(batch, columns.get(name))
        for name in ("trip_id_performed", "stop_id", "trip_start", *TRIP_FIELDS)
    }
    sequence = read_integers(batch, columns.get("trip_stop_sequence"))
    sequence = pc.if_else(pc.less(pc.abs(sequence), 2**31), sequence, None)
    series = ids["trip_id_performed" if "trip_id_performed" in columns else "vehicle_id"]
    times, stated_days = read_visit_times(batch, columns, series, zone)
    events = names.simplify_events(read_text(batch, columns.get("event_type")))
    arrival, departure, is_other_event = _split_sides(batch, layout, times, events)
    at = pc.coalesce(arrival, departure)
    made = _read_forecast_times(batch, columns, times, at, events)
    delays = _read_lone_delays(batch, layout, at)
    if "trip_id_performed" not in columns:
        cues = {name: read_ids(batch, columns.get(name)) for name in ("direction", "trip_start", "route_id")}
        ids["trip_id_performed"] = cut_trips(ids["vehicle_id"], at, sequence, pa.table(cues), timezone)

    known_at = pc.coalesce(at, made)
    days = _choose_days(stated_days, ids["trip_id_performed"], known_at, "forecast_time" in columns, timezone)
    described = trips_performed.take(
        pc.index_in(
            make_trip_keys(days, ids["trip_id_performed"]), trips_performed["trip_key"], skip_nulls=True
        )
    )
    ids |= {name: pc.coalesce(ids[name], described[name]) for name in TRIP_FIELDS}
    is_skipped = _mark_skipped(batch)
    # The last word on a stop may be that it is skipped, which must outlast the forecasts before it.
    is_withdrawn = pc.and_(is_skipped, made.is_valid())
    weeks = weeks_of(days)
    visits = REPORTED_VISITS.build(
        agency_id=batch.agency.id,
        week=weeks,
        service_date=days,
        trip_stop_sequence=sequence,
        source=batch.source,
        forecast_time=made,
        source_row=pc.if_else(sequence.is_null(), pa.array(first_row + np.arange(len(days))), None),
        **ids,
        **{
            name: pc.if_else(is_withdrawn, None, values)
            for name, values in (dict(zip(TIMES, (arrival, departure), strict=True)) | delays).items()
        },
    )

    is_timed = pc.or_(pc.or_(at.is_valid(), is_withdrawn), pc.coalesce(*delays.values()).is_valid())
    lacks_place = [ids["stop_id"].is_null(), sequence.is_null()]
    if "forecast_time" in columns:  # a trip update needs only one of the two
        lacks_place = [pc.and_(*lacks_place)]
    faults = {
        "unreadable_date": pc.and_(days.is_null(), stated_days is not None),
        "no_trip": pc.and_(ids["trip_id_performed"].is_null(), series.is_null()),
        "no_stop": pc.or_(lacks_place[0], lacks_place[-1 if "trip_stop_sequence" in columns else 0]),
        "other_event": pc.or_(pa.array(is_other_event), _mark_planned(batch, columns.get("account"))),
        "skipped_stop": pc.and_not(is_skipped, is_timed),
        "unreadable_time": pc.or_(
            pc.invert(is_timed), pc.or_(days.is_null(), ids["trip_id_performed"].is_null())
        ),
        "no_forecast_time": pc.and_(made.is_null(), "forecast_time" in columns),
        "departs_before_arriving": pc.less(departure, arrival),
        "far_from_service_date": pc.greater(
            pc.abs(pc.days_between(days, service_dates_of(known_at, timezone))), 1
        ),
    }
    kept, rejected = filter_rows(batch, visits, faults, "stop_visits", weeks)
    return {REPORTED_VISITS: _settle_repeats(batch, layout, kept), REJECTED_ROWS: rejected}


def _split_sides(
    batch: SourceBatch, layout: VisitLayout, times: dict[str, pa.Array], events: pa.Array
) -> tuple[pa.Array, pa.Array, np.ndarray]:
    """Return the arrivals and the departures, and mark the rows that are some other event."""
    no_rows = np.zeros(len(events), bool)
    if "event_time" not in layout.columns:
        for side in layout.planned:
            delays_s = to_floats(read_numbers(batch, layout.columns[DELAY_OF[side]]))
            delays_s = np.where(np.abs(delays_s) < 86_400, delays_s, np.nan)
            times[side] = to_timestamps(to_epoch_s(times[side]) + delays_s)
        return times[TIMES[0]], times[TIMES[1]], no_rows
    if "event_type" not in layout.columns:  # the one time of each visit
        return times["event_time"], times[TIMES[1]], no_rows
    sides = [pc.match_substring_regex(events, words).fill_null(False) for words in names.EVENT_WORDS.values()]
    arrival, departure = (pc.if_else(is_side, times["event_time"], None) for is_side in sides)
    return arrival, departure, ~np.asarray(pc.or_(*sides))


def _read_forecast_times(
    batch: SourceBatch, columns: dict[str, str], times: dict[str, pa.Array], at: pa.Array, events: pa.Array
) -> pa.Array:
    """Read when each forecast was made. If the file does not say, the time that it forecasts stands in."""
    if "forecast_time" in columns:
        return times["forecast_time"]
    used = (columns[field] for field in (*TIMES, "event_time") if field in columns)
    is_forecast = any(
        names.has_words(batch, column, names.FORECAST) and not names.has_words(batch, column, names.OBSERVED)
        for column in used
    )
    return pc.if_else(pc.or_(pc.is_in(events, pa.array(names.FORECAST_EVENTS)), is_forecast), at, None)


def _read_lone_delays(batch: SourceBatch, layout: VisitLayout, at: pa.Array) -> dict[str, pa.Array]:
    """Read the delays of the rows that have no time, for matching to add to the GTFS's."""
    delays_s = np.array(
        [
            to_floats(read_numbers(batch, None if layout.planned else layout.columns.get(name)))
            for name in DELAY_OF.values()
        ]
    )
    # Tools that flatten a trip update write 0 for the delay that it left out.
    is_unset = (delays_s == 0) & (np.nan_to_num(delays_s[::-1]) != 0)
    is_used = (np.abs(delays_s) < 86_400) & ~is_unset & np.asarray(at.is_null())
    return {
        f"{name}_s": pa.array(np.where(used, each_s, 0).astype(np.int32), mask=~used)
        for name, each_s, used in zip(DELAY_OF.values(), delays_s, is_used, strict=True)
    }


def _choose_days(
    stated: pa.Array | None, trips: pa.Array, at: pa.Array, are_forecasts: bool, timezone: str
) -> pa.Array:
    if not are_forecasts:
        return date_trips(trips, at, timezone) if stated is None else stated
    # A trip's forecasts are spread over many files, so each is dated by itself.
    by_clock = service_dates_of(at, timezone)
    return by_clock if stated is None else pc.coalesce(stated, by_clock)


def _mark_planned(batch: SourceBatch, column: str | None) -> pa.Array:
    """Mark the timetable's rows, in a table that has them among the observed ones."""
    words = names.simplify_events(read_text(batch, column))
    return pc.match_substring_regex(words, names.PLANNED_ROW).fill_null(False)


def _mark_skipped(batch: SourceBatch) -> pa.Array:
    """Mark the stops that were skipped or have no data, and those of cancelled trips."""
    is_skipped = pa.repeat(False, len(batch.rows))
    for column in batch.rows.column_names:
        if names.has_words(batch, column, " schedule ?relationship "):
            # GTFS-Realtime numbers a stop's states and a trip's differently.
            codes = ["1", "2"] if names.has_words(batch, column, "stop") else ["3"]
            states = pa.array(["skipped", "no_data", "canceled", "cancelled", "deleted", *codes])
            is_skipped = pc.or_(is_skipped, pc.is_in(pc.utf8_lower(read_text(batch, column)), states))
    return is_skipped


def _settle_repeats(batch: SourceBatch, layout: VisitLayout, visits: pa.Table) -> pa.Table:
    """Where doors opened several times at a stop, give each row the first opening and the last closing.

    In any other table, many times for one visit are forecasts that do not say when they were made.
    """
    if "forecast_time" in layout.columns or not len(visits):
        return visits
    visit = number_visits(visits, [*TRIP_KEY, "vehicle_id", "route_id", "trip_start"])
    used = [layout.columns[field] for field in TIMES if field in layout.columns]
    if "event_type" not in layout.columns and not any(names.has_words(batch, c, names.DOOR) for c in used):
        call = [*TRIP_KEY, "vehicle_id", "route_id", "trip_start", "trip_stop_sequence", "stop_id"]
        accounts = number_groups(visits, [*call, *TIMES]).max() + 1
        if accounts > _MAX_TIMES_PER_VISIT * (visit.max() + 1):
            raise batch.make_error(
                f"a trip has {accounts / (visit.max() + 1):.0f} times at each stop, as forecasts do",
                'Name the column that says when each was made: visit_columns.forecast_time = "COLUMN". '
                "If they are different trips, name the column that tells them apart as trip_id_performed.",
            )
        if "event_time" in layout.columns and accounts > _MAX_EVENTS_PER_VISIT * (visit.max() + 1):
            raise batch.make_error(
                "a trip has two times at most stops, and no column says which is the arrival",
                "Spell the rows' kinds as ARR and DEP, and name their column in bustr.toml: "
                'visit_columns.event_type = "COLUMN". Rows of any other kind are set aside.',
            )
        return visits
    widened, is_observed = {}, np.asarray(visits["forecast_time"].is_null())
    for name, outermost in zip(TIMES, (np.fmin, np.fmax), strict=True):
        times_s, ends_s = to_epoch_s(visits[name]), np.full(visit.max() + 1, np.nan)
        outermost.at(ends_s, visit[is_observed], times_s[is_observed])
        widened[name] = to_timestamps(np.where(is_observed & np.isfinite(times_s), ends_s[visit], times_s))
    return replace_columns(visits, **widened)
