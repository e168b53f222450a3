"""The dates on which a GTFS version runs its timetable, as opposed to those that its calendar mentions."""

from collections import defaultdict
from datetime import date
from functools import cache

import numpy as np
import pyarrow as pa

from bustr_transit.timetable import Feed

# A route runs on a weekday as a rule if it does so at least this often, beside its commonest weekday.
_USUAL_WEEKDAY_SHARE = 0.25
# Holidays come up to three in a row, so a shorter spell of service than this is no timetable.
_FEWEST_DAYS = 4
# A timetable stays in force through a break as long as the schools' at Christmas.
_LONGEST_BREAK_DAYS = 21


def find_regular_days(feed: Feed) -> np.ndarray:
    """List the days (since 1970) on which most of the version's routes, with most of its trips, are running.

    So neither a stray holiday nor one route that starts early makes a day regular, while a weekend with no
    buses in the middle of the timetable is.
    """
    days = np.arange(to_day(feed.start_date), to_day(feed.end_date) + 1)
    listed = feed.service_dates.group_by("service_id").aggregate([("service_date", "list")])
    days_of = {
        service_id: dates.values.cast(pa.int32()).to_numpy()
        for service_id, dates in zip(
            listed["service_id"].to_pylist(), listed["service_date_list"], strict=True
        )
    }
    trips_by_route: dict[str, dict[str, int]] = defaultdict(dict)
    for row in feed.trips.group_by(["route_id", "service_id"]).aggregate([([], "count_all")]).to_pylist():
        if row["service_id"] in days_of:
            trips_by_route[row["route_id"]][row["service_id"]] = row["count_all"]

    @cache  # most routes share their services
    def mark_running(service_ids: frozenset[str]) -> np.ndarray:
        return _mark_spells(np.unique(np.concatenate([days_of[name] for name in service_ids])), days)

    routes, trips, all_trips = np.zeros(len(days)), np.zeros(len(days)), 0.0
    for counts in trips_by_route.values():
        served = np.concatenate([days_of[name] for name in counts])
        weights = np.repeat(list(counts.values()), [len(days_of[name]) for name in counts])
        busiest = np.bincount(served - served.min(), weights).max()
        is_running = mark_running(frozenset(counts))
        routes, trips, all_trips = routes + is_running, trips + busiest * is_running, all_trips + busiest
    is_regular = (routes > len(trips_by_route) / 2) & (trips > all_trips / 2)
    # If its routes never run together, as summer and winter ones, its busiest days are the regular ones.
    return days[is_regular if is_regular.any() else trips == trips.max()]


def to_day(when: date) -> int:
    """Count a date's days since 1970."""
    return (when - date(1970, 1, 1)).days


def _mark_spells(served: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Mark which of `days` lie in a spell of a route's service, or in a short break between two spells.

    A spell goes on until the route misses a weekday on which it usually runs.
    """
    weekdays = np.bincount(served % 7, minlength=7)
    is_usual = weekdays >= _USUAL_WEEKDAY_SHARE * weekdays.max()
    span = np.arange(served[0], served[-1] + 1)
    missed_so_far = np.cumsum(is_usual[span % 7] & ~np.isin(span, served))[served - served[0]]
    _, spell, lengths = np.unique(missed_so_far, return_inverse=True, return_counts=True)
    kept = served[lengths[spell] >= min(_FEWEST_DAYS, lengths.max())]
    before = kept[(np.searchsorted(kept, days, "right") - 1).clip(min=0)]
    after = kept[np.searchsorted(kept, days).clip(max=len(kept) - 1)]
    return (before <= days) & (days <= after) & (after - before <= _LONGEST_BREAK_DAYS)
