"""Tell apart the buses of several operators, each of which numbers its own fleet."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import mark_changes
from schemas.weeks import service_dates_of

# A driver is relieved a few times a day. Two buses under one id take turns with almost every ping.
_MIN_TURNS, _MIN_TURN_SHARE = 4, 0.2


def name_by_operator(pings: pa.Table, within: Sequence[str] = ()) -> pa.Table:
    """Rename as OPERATOR:ID each vehicle of `pings` whose id several operators use.

    Only rows that agree on the columns `within` are compared.
    """
    if pc.count_distinct(pings["operator_id"]).as_py() < 2:
        return pings
    keys = pc.binary_join_element_wise(*(pings[name] for name in (*within, "vehicle_id")), "\n")
    uses = pa.table({"key": keys, "operator": pings["operator_id"]})
    counts = uses.group_by("key").aggregate([("operator", "count_distinct")])
    shared = counts["key"].filter(pc.greater(counts["operator_count_distinct"], 1))
    if not len(shared):
        return pings
    named = pc.binary_join_element_wise(pings["operator_id"], pings["vehicle_id"], ":")
    ids = pc.coalesce(pc.if_else(pc.is_in(keys, shared), named, None), pings["vehicle_id"])
    return pings.set_column(pings.column_names.index("vehicle_id"), "vehicle_id", ids)


def separate_operators(pings: pa.Table, timezone: str) -> pa.Table:
    """Apply `name_by_operator` to pings that are sorted by vehicle and time, and keep them so.

    Each service date is taken alone, so that a bus's name does not depend on which weeks are matched.
    """
    if pc.count_distinct(pings["operator_id"]).as_py() < 2:
        return pings
    dated = pings.append_column("day", service_dates_of(pings["event_time"], timezone).cast(pa.string()))
    named = name_by_operator(dated, within=["day"]).drop_columns("day")
    return named.sort_by([("vehicle_id", "ascending"), ("event_time", "ascending")])


def are_companies(operators: pa.Array, pings: pa.Table) -> bool:
    """Tell whether a column called `operator` names companies that share vehicle ids, and not drivers."""
    rows = pings.select(["vehicle_id", "event_time"]).append_column("operator", operators).drop_null()
    if not len(rows):
        return False
    rows = rows.sort_by([("vehicle_id", "ascending"), ("event_time", "ascending")])
    starts_vehicle = mark_changes(rows["vehicle_id"])
    vehicles = starts_vehicle.cumsum()
    turns = np.bincount(vehicles, mark_changes(rows["operator"]) & ~starts_vehicle)
    return bool((turns >= np.maximum(_MIN_TURNS, _MIN_TURN_SHARE * np.bincount(vehicles))).any())
