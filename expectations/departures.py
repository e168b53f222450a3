"""When buses left their terminals, and when they were due to. Both count seconds as GTFS does."""

from collections.abc import Sequence
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from bustr_transit.arrow import Lists, to_epoch_s
from bustr_transit.timetable import Feed, find_feed_in_force
from schemas.weeks import service_day_origin_s

# Sparse pings often miss the terminal itself. Over so few stops, a bus gains or loses little time.
_EARLY_STOPS = 3
_TRAJECTORY_COLUMNS = ["week", "service_date", "route_id", "pattern_id", "trajectory_id", "trip_is_reported"]


class DueTrips:
    """The trips that an agency's timetable has on each date."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        self._feeds = feeds
        self._list_starts = cache(_list_starts)

    def list_on(self, day: date) -> pd.DataFrame:
        """List a date's departures, by `route_id`, `pattern_id`, `start_s` and `is_timed`.

        A trip with frequencies is there once for each headway. It is timed only if it has `exact_times`.
        """
        if (feed := find_feed_in_force(self._feeds, day)) is None:
            return pd.DataFrame({"route_id": [], "pattern_id": [], "start_s": [], "is_timed": np.bool_([])})
        services = feed.service_dates.filter(pc.field("service_date") == day)["service_id"]
        starts = self._list_starts(feed)
        return starts[starts.service_id.isin(services.to_pylist())]


def read_departures(
    trajectories: ds.Dataset, visits: ds.Dataset, agency_id: str, timezone: str
) -> pd.DataFrame:
    """List trajectories by `week`, `service_date`, `route_id` and `pattern_id`, with when each set off.

    `start_s` is when it left the first stop that it was seen at. `from_terminal` says whether that is one of
    its pattern's first. `delay_s` is its delay there, if the agency named its trip.
    """
    of_agency = pc.field("agency_id") == agency_id
    rows = trajectories.to_table([*_TRAJECTORY_COLUMNS, "start_time"], of_agency)
    left = pc.coalesce(pc.field("actual_departure_time"), pc.field("actual_arrival_time"))
    columns = {name: pc.field(name) for name in ("trajectory_id", "stop_index", "delay_s")} | {"left": left}
    early = visits.to_table(columns, of_agency & (pc.field("stop_index") < _EARLY_STOPS) & left.is_valid())
    early = early.sort_by("stop_index")
    first = early.take(pc.index_in(rows["trajectory_id"], early["trajectory_id"].combine_chunks()))

    seen = rows.select(_TRAJECTORY_COLUMNS).to_pandas()
    origins_s = {day: service_day_origin_s(day, timezone) for day in set(seen.service_date)}
    start_s = to_epoch_s(pc.coalesce(first["left"], rows["start_time"]))
    return seen.drop(columns=["trajectory_id", "trip_is_reported"]).assign(
        start_s=start_s - seen.service_date.map(origins_s).to_numpy(float),
        from_terminal=first["left"].is_valid().to_numpy(),
        delay_s=np.where(seen.trip_is_reported, first["delay_s"].cast(pa.float64()).to_numpy(), np.nan),
    )


def _list_starts(feed: Feed) -> pd.DataFrame:
    trips = feed.trips
    opens = Lists.of(trips["window_starts_s"])
    closes_s, headways_s = (Lists.of(trips[name]).values for name in ("window_ends_s", "window_headways_s"))
    headways_s = headways_s.clip(min=1)
    counts = np.ceil((closes_s - opens.values) / headways_s).astype(int).clip(min=1)
    windows = np.repeat(np.arange(len(counts)), counts)
    numbers = np.arange(len(windows)) - np.repeat(counts.cumsum() - counts, counts)
    plain = np.flatnonzero(np.diff(opens.starts) == 0)
    named = trips.select(["route_id", "pattern_id", "service_id"]).take(np.r_[plain, opens.owners[windows]])
    return named.to_pandas().assign(
        start_s=np.r_[
            Lists.of(trips["departures_s"]).firsts[plain],
            opens.values[windows] + numbers * headways_s[windows],
        ],
        is_timed=np.r_[
            np.ones(len(plain), bool), Lists.of(trips["window_is_exact"], np.bool_).values[windows]
        ],
    )
