"""Which kind of day a timetable runs on each date, holidays included.

GTFS does not name holidays. It only swaps or removes services on their dates, so they are told from that.
"""

from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import Lists, index_in
from schemas.tables.travel_times import DAY_TYPES

HOLIDAY = "holiday"
TRIP_COLUMNS = ("service_id", "window_starts_s", "window_ends_s", "window_headways_s")

_SUNDAY = DAY_TYPES.index("sunday")
# Where weekends have nearly a weekday's trips, a few school trips fewer must not make a holiday.
_THIN_SHARE = 0.9


def find_unusual_days(trips: pa.Table, service_dates: pa.Table) -> dict[date, str]:
    """Find the dates on which one GTFS version does not run the service of their day of the week.

    Takes its `TRIP_COLUMNS` of `trips`, and its `service_dates`. A date gets the day type whose services it
    runs, or `holiday` if it is a weekday with a weekend's few trips but services of its own.
    """
    services, dates = (pc.unique(service_dates[name]) for name in ("service_id", "service_date"))
    if not len(dates):
        return {}
    runs = np.zeros((len(dates), len(services)))  # 1 where a service runs on a date
    runs[index_in(service_dates["service_date"], dates), index_in(service_dates["service_id"], services)] = 1
    departures = runs * _count_departures(trips, services)
    day_of_week = pc.day_of_week(dates).to_numpy()
    own_type = (day_of_week - 4).clip(min=0)

    # The departures of each date that belong to services of each day type.
    votes = departures @ _mark_usual_types(runs, own_type).T
    best_type = _SUNDAY - votes[:, ::-1].argmax(axis=1)  # a service for the whole weekend counts as Sunday's
    is_swapped = votes.max(axis=1) > votes[np.arange(len(dates)), own_type]
    is_thin = _mark_thin_weekdays(departures.sum(axis=1), day_of_week)
    return {
        dates[at].as_py(): DAY_TYPES[best_type[at]] if is_swapped[at] else HOLIDAY
        for at in np.flatnonzero(is_swapped | is_thin).tolist()
    }


def _count_departures(trips: pa.Table, services: pa.Array) -> np.ndarray:
    """Count each service's departures in a day. A frequency-based trip has one for each headway."""
    starts, ends, headways = (Lists.of(trips[name]) for name in TRIP_COLUMNS[1:])
    in_windows = np.bincount(starts.owners, (ends.values - starts.values) / headways.values, len(trips))
    service = index_in(trips["service_id"], services)
    return np.bincount(service[service >= 0], np.maximum(in_windows, 1)[service >= 0], len(services))


def _mark_usual_types(runs: np.ndarray, own_type: np.ndarray) -> np.ndarray:
    """Mark, by day type and service, where the service runs at least half as often as on its main type."""
    of_type = own_type == np.arange(len(DAY_TYPES))[:, None]
    shares = (of_type @ runs) / of_type.sum(axis=1, keepdims=True).clip(min=1)
    return shares >= shares.max(axis=0) / 2


def _mark_thin_weekdays(departures: np.ndarray, day_of_week: np.ndarray) -> np.ndarray:
    """Mark weekdays with clearly fewer departures than usual, and nearer a weekend's number than that."""
    usual = np.array(
        [np.median(departures[day_of_week == day]) if day in day_of_week else 0 for day in range(7)]
    )
    own, weekend = usual[day_of_week], usual[5:].max()
    return (day_of_week < 5) & (departures < _THIN_SHARE * own) & (departures < (own + weekend) / 2)
