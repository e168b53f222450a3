"""Make one row of each stop visit, from rows that may lie in several files.

A visit may come as an arrival and a departure, as many forecasts, or twice over. A file with no sequence
column leaves the order of a trip's visits to be worked out here too, since only here is the trip whole.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in, to_epoch_s, to_floats
from bustr_transit.rejections import build_rejected_rows
from schemas.table import Rows
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.observations import REPORTED_VISITS

# Further ahead than this, a forecast is little more than the timetable.
FORECAST_HORIZON_S = 600.0

TRIP_KEY = ("service_date", "trip_id_performed")
TIMES = ("actual_arrival_time", "actual_departure_time")
_DELAYS = ("arrival_delay_s", "departure_delay_s")
# Rows that went into a kept one. They are counted but not stored: forecasts outnumber visits tenfold.
ABSORBED = ("merged", "superseded_forecast")


def merge_visits(rows: pa.Table) -> Rows:
    """Turn a reader's rows of whole trips into `reported_visits`, sorted by key, and `rejected_rows`.

    An observation beats a forecast, and a later forecast an earlier one. Among equals the first row wins.
    Also returns `funnel` for the rows that are neither kept nor rejected, because they are `ABSORBED`.
    """
    if not len(rows):
        return {table: table.empty() for table in (REPORTED_VISITS, REJECTED_ROWS, FUNNEL)}
    rows = _separate_namesakes(rows.combine_chunks())
    visit, made_s = number_visits(rows, TRIP_KEY), to_epoch_s(rows["forecast_time"])
    order = np.lexsort((-np.nan_to_num(made_s, nan=np.inf), visit))
    rows, visit, is_forecast = rows.take(order), visit[order], ~np.isnan(made_s[order])
    best = np.flatnonzero(np.diff(visit, prepend=-1))
    outcomes = np.where(is_forecast, "superseded_forecast", "duplicate").astype(object)
    merged, donors = _fill_times(rows, visit, best, is_forecast)
    outcomes[donors[~is_forecast[donors]]] = "merged"
    outcomes[best] = _judge_visits(merged)

    kept = _number_in_time_order(merged.filter(outcomes[best] == "kept"))
    labelled = rows.append_column("outcome", pa.array(outcomes, pa.string()))
    return {
        REPORTED_VISITS: kept.sort_by([(name, "ascending") for name in REPORTED_VISITS.key]),
        REJECTED_ROWS: _reject(labelled.filter(~pc.field("outcome").isin(("kept", *ABSORBED)))),
        FUNNEL: _count(labelled.filter(pc.field("outcome").isin(ABSORBED))),
    }


def number_visits(rows: pa.Table, trip_columns: Sequence[str]) -> np.ndarray:
    """Give the rows of one visit one number, counting from 0. The rows may be in any order.

    With no sequence, a trip's rows at one stop are one visit unless the bus was elsewhere between them.
    Forecasts for neighbouring stops overlap, so for them it takes a gap of the whole horizon.
    """
    trip = number_groups(rows, trip_columns)
    is_unnumbered = _mark_unnumbered(rows, trip)
    place = rows["trip_stop_sequence"].fill_null(0).to_numpy()
    if not is_unnumbered.any():
        return _rank(trip, place)
    place = np.where(is_unnumbered, number_groups(rows, ["stop_id"]), place)
    time_s = _find_times_s(rows)
    moment = _rank(trip, time_s)
    order = np.lexsort((moment, place, trip))
    has_left = np.where(
        rows["forecast_time"].is_valid().to_numpy()[order][1:],
        np.diff(time_s[order]) > FORECAST_HORIZON_S,
        np.diff(moment[order]) > 1,
    )
    is_new = (
        (np.diff(trip[order]) != 0) | (np.diff(place[order]) != 0) | (has_left & is_unnumbered[order][1:])
    )
    visit = np.empty(len(rows), np.int64)
    visit[order] = np.cumsum(np.r_[False, is_new])
    return visit


def number_groups(rows: pa.Table, columns: Sequence[str]) -> np.ndarray:
    """Give the rows that agree on some columns one number, counting from 0. Null equals null."""
    return _rank(*(index_in(rows[name], pc.unique(rows[name])) for name in columns))


def _rank(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of the keys in rising order, the first key counting most."""
    order = np.lexsort(keys[::-1])
    differs = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    ranks = np.zeros(len(order), np.int64)
    ranks[order[1:]] = np.cumsum(differs)
    return ranks


def _mark_unnumbered(rows: pa.Table, trip: np.ndarray) -> np.ndarray:
    """Mark all the rows of each trip of which any row came without a sequence."""
    return (np.bincount(trip, rows["source_row"].is_valid().to_numpy()) > 0)[trip]


def _find_times_s(rows: pa.Table) -> np.ndarray:
    """Give each row a time. A forecast with only a delay takes its own: the last is made near the stop."""
    return np.nan_to_num(to_epoch_s(pc.coalesce(*rows.select([*TIMES, "forecast_time"]).columns)))


def _separate_namesakes(rows: pa.Table) -> pa.Table:
    """Where several trips of a day share an id, add to it what tells them apart.

    The trips of a frequency-based service differ by their start. Observed trips may also differ by route or
    bus, which counts if one file has both at one place in the sequence; between files it is a correction.
    """
    trip, is_forecast = number_groups(rows, TRIP_KEY), rows["forecast_time"].is_valid().to_numpy()
    ids, is_renamed = rows["trip_id_performed"], np.zeros(len(rows), bool)
    slot = number_groups(rows, [*TRIP_KEY, "source", "trip_stop_sequence"])
    for name in ("trip_start", "route_id", "vehicle_id"):
        counts = rows[name].is_valid().to_numpy() & (~is_forecast | (name == "trip_start"))
        within = np.where(is_forecast, -1 - trip, slot)[counts]
        value = number_groups(rows, [name])[counts]
        order = np.lexsort((value, within))
        clashes = (np.diff(within[order]) == 0) & (np.diff(value[order]) != 0)
        is_shared = np.isin(trip, trip[counts][order][1:][clashes]) & rows[name].is_valid().to_numpy()
        if is_shared.any():
            ids = pc.if_else(is_shared, pc.binary_join_element_wise(ids, rows[name], " "), ids)
            is_renamed |= is_shared
            slot = _rank(slot, index_in(ids, pc.unique(ids)))
    scheduled = pc.coalesce(
        rows["trip_id_scheduled"], pc.if_else(is_renamed, rows["trip_id_performed"], None)
    )
    return replace_columns(rows, trip_id_performed=ids, trip_id_scheduled=scheduled)


def _fill_times(
    rows: pa.Table, visit: np.ndarray, best: np.ndarray, is_forecast: np.ndarray
) -> tuple[pa.Table, np.ndarray]:
    """Give each visit's best row the time that it lacks, from the next that has it. Also return those rows.

    An observation takes only from a row that has the other half. One with both times is a rival account.
    """
    merged, donors = rows.take(best), []
    times_s = {name: to_epoch_s(rows[name]) for name in TIMES}
    for (wanted, held), sign in ((TIMES, 1), (TIMES[::-1], -1)):
        lacks = np.isnan(times_s[wanted][best]) & ~np.isnan(times_s[held][best])
        offers = ~np.isnan(times_s[wanted]) & (is_forecast | np.isnan(times_s[held]))
        offered = np.flatnonzero(offers & lacks[visit] & (is_forecast == is_forecast[best][visit]))
        offered = offered[np.diff(visit[offered], prepend=-1) != 0]
        offered = offered[sign * (times_s[held][best][visit[offered]] - times_s[wanted][offered]) >= 0]
        giver = best.copy()
        giver[visit[offered]] = offered
        merged = replace_columns(merged, **{wanted: rows[wanted].take(giver)})
        donors.append(offered)
    return merged, np.concatenate(donors)


def _judge_visits(visits: pa.Table) -> np.ndarray:
    """Give each merged visit the reason to reject it, or else `kept`."""
    time_s = np.fmin(*(to_epoch_s(visits[name]) for name in TIMES))
    has_delay = ~np.isnan(np.fmin(*(to_floats(visits[name]) for name in _DELAYS)))
    is_unnumbered = _mark_unnumbered(visits, number_groups(visits, TRIP_KEY))
    reasons = {
        "skipped_stop": np.isnan(time_s) & ~has_delay,
        "forecast_too_early": time_s - to_epoch_s(visits["forecast_time"]) > FORECAST_HORIZON_S,
        "no_stop": is_unnumbered & visits["stop_id"].is_null().to_numpy(),
    }
    return np.select(list(reasons.values()), list(reasons), "kept")


def _number_in_time_order(visits: pa.Table) -> pa.Table:
    """Number from 1 the visits of each trip that came without a sequence."""
    if visits["source_row"].null_count == len(visits):
        return visits
    trip = number_groups(visits, TRIP_KEY)
    place = _rank(
        trip, _find_times_s(visits), visits["source_row"].fill_null(-1).to_numpy(), np.arange(len(trip))
    )
    first_places = np.cumsum(np.r_[0, np.bincount(trip)])
    sequence = pa.array(place - first_places[trip] + 1, pa.int32())
    is_unnumbered = _mark_unnumbered(visits, trip)
    return replace_columns(
        visits, trip_stop_sequence=pc.if_else(is_unnumbered, sequence, visits["trip_stop_sequence"])
    )


def replace_columns(rows: pa.Table, **columns: object) -> pa.Table:
    """Copy rows of `reported_visits` with other values in some columns."""
    return REPORTED_VISITS.build(**{name: rows[name] for name in REPORTED_VISITS.names} | columns)


def _reject(rows: pa.Table) -> pa.Table:
    shared = {name: rows[name] for name in ("agency_id", "week", "source")}
    records = rows.drop_columns([*shared, "outcome"])
    return build_rejected_rows(records, reason=rows["outcome"], stage="ingest", input="stop_visits", **shared)


def _count(rows: pa.Table) -> pa.Table:
    keys = ["agency_id", "week", "outcome"]
    counts = rows.group_by(keys).aggregate([([], "count_all")])
    labels = {name: counts[name] for name in keys}
    return FUNNEL.build(**labels, stage="ingest", input="stop_visits", rows=counts["count_all"])
