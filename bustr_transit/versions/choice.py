"""Which GTFS version holds on each date, and why. Every stage and every answer goes by this one choice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.timetable import Feed
from bustr_transit.versions.ranking import find_effective_date
from bustr_transit.versions.regular_service import find_regular_days, to_day
from schemas.tables.timetable import FEED_DATES

# The distinct trip ids that pings or stop visits name on each service date.
ReportedTrips = Mapping[date, pa.Array]

REASONS = {
    "only_version": "no other version covers the date",
    "regular_service": "the others have no regular service then",
    "published": "it was the latest to have come out",
    "latest_start": "its service is the latest to have started",
    "name": "only its label or name sets it above another",
    "trip_ids": "the buses name its trips",
    "earlier_trip_ids": "the buses named its trips on an earlier day",
}

# A few buses go on showing an id of the old timetable. So the ids overrule the dates only by a lead of this
# many trips, or, where few are reported, of this share of them.
_CLEAR_LEAD_TRIPS, _CLEAR_LEAD_SHARE = 5, 0.2


class _Standings(NamedTuple):
    """What speaks for each version on each day, weightiest first. Each has a row for each version."""

    covers: np.ndarray
    is_regular: np.ndarray
    wait_days: np.ndarray  # until it comes out, negated; 0 once it has
    since: np.ndarray  # the day from which it holds; half a day later if it took over from another then


def choose_feeds(feeds: Sequence[Feed], reported: ReportedTrips | None = None) -> pa.Table:
    """Choose a version for every date that any covers, as rows of `feed_dates`.

    Versions that have regular service on the date come first; of them, those that had come out; and of them,
    the last to take effect. The trip ids that buses report overrule all that.
    """
    if not feeds:
        return FEED_DATES.empty()
    feeds = sorted(feeds, key=lambda feed: feed.precedence)
    days = np.unique(np.concatenate([np.arange(to_day(f.start_date), to_day(f.end_date) + 1) for f in feeds]))
    standings = _Standings(*map(np.array, zip(*(_stand(feed, days) for feed in feeds), strict=True)))
    chosen, reasons = _choose_by_dates(feeds, standings)
    if reported and len(feeds) > 1:
        _follow_trip_ids(chosen, reasons, standings, _count_named_trips(feeds, reported, days))
    return FEED_DATES.build(
        agency_id=feeds[0].agency_id,
        service_date=days.astype("datetime64[D]"),
        feed_id=[feeds[at].feed_id for at in chosen],
        reason=reasons.tolist(),
    )


def put_in_force(feeds: Sequence[Feed], reported: ReportedTrips | None = None) -> list[Feed]:
    """Give each version the dates that `choose_feeds` gives it, which `find_feed_in_force` looks up."""
    chosen = choose_feeds(feeds, reported)
    dates = (chosen.filter(pc.field("feed_id") == feed.feed_id)["service_date"].to_pylist() for feed in feeds)
    return [replace(feed, dates_in_force=frozenset(own)) for feed, own in zip(feeds, dates, strict=True)]


def _stand(feed: Feed, days: np.ndarray) -> _Standings:
    since = np.full(len(days), float(to_day(find_effective_date(feed))))
    for takeover in map(to_day, feed.takeover_dates or ()):
        since[days >= takeover] = since[days >= takeover].clip(min=takeover + 0.5)
    return _Standings(
        covers=(days >= to_day(feed.start_date)) & (days <= to_day(feed.end_date)),
        is_regular=np.isin(days, find_regular_days(feed)),
        wait_days=np.minimum(days - to_day(feed.published_date or date.min), 0),
        since=since,
    )


def _choose_by_dates(feeds: Sequence[Feed], standings: _Standings) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's version, and the reason: the first of the standings that left it alone."""
    tests = zip(standings, ("only_version", "regular_service", "published", "latest_start"), strict=True)
    is_left = np.ones(standings.covers.shape, bool)
    reasons = np.full(is_left.shape[1], "name", object)
    for standing, reason in tests:
        scores = np.where(is_left, standing, -np.inf)
        is_left = scores == scores.max(axis=0)
        reasons[(is_left.sum(axis=0) == 1) & (reasons == "name")] = reason
    chosen = len(feeds) - 1 - is_left[::-1].argmax(axis=0)
    published = np.array([to_day(feed.published_date or date.min) for feed in feeds])
    since = standings.since[chosen, np.arange(len(chosen))]
    starts = np.array([find_regular_days(feed)[0] for feed in feeds])
    is_revision = (reasons == "latest_start") & (since > starts[chosen])
    is_last_out = (is_left & (published[:, None] == published[chosen])).sum(axis=0) == 1
    reasons[is_revision | ((reasons == "name") & is_last_out)] = "published"
    return chosen, reasons


def _count_named_trips(feeds: Sequence[Feed], reported: ReportedTrips, days: np.ndarray) -> np.ndarray:
    """Count the reported trips that each version has, by day. One that it does not run then counts half."""
    counts = np.zeros((len(feeds), len(days)))
    for at, feed in enumerate(feeds):
        covered = sorted(day for day in reported if feed.start_date <= day <= feed.end_date)
        if not covered:
            continue
        columns = np.searchsorted(days, [to_day(day) for day in covered])
        column = np.repeat(columns, [len(reported[day]) for day in covered])
        trip = index_in(pa.chunked_array([reported[day] for day in covered]), feed.trips["trip_id"])
        column, trip = column[trip >= 0], trip[trip >= 0]
        service_ids = pc.unique(feed.trips["service_id"])
        # A service and a day, packed into one number.
        running = feed.service_dates["service_date"].cast(pa.int32()).to_numpy().astype(np.int64)
        running = running * len(service_ids) + index_in(feed.service_dates["service_id"], service_ids)
        named = days[column] * len(service_ids) + index_in(feed.trips["service_id"], service_ids)[trip]
        counts[at] = np.bincount(column, np.where(np.isin(named, running), 1, 0.5), len(days))
    return counts


def _follow_trip_ids(
    chosen: np.ndarray, reasons: np.ndarray, standings: _Standings, counts: np.ndarray
) -> None:
    """Change the choice where the buses clearly name another version's trips.

    That version stays on later days that have no such evidence, until a newer one takes effect: buses do
    not go back to an older timetable, but one that they are late in leaving is not assumed to last.
    """
    named = None
    for day in np.flatnonzero(standings.covers.sum(axis=0) > 1):
        by_dates, since, is_regular = chosen[day], standings.since[:, day], standings.is_regular[:, day]
        if named not in (None, by_dates) and is_regular[named] and since[named] >= since[by_dates]:
            chosen[day], reasons[day] = named, "earlier_trip_ids"
        most = counts[:, day].max()
        lead = min(_CLEAR_LEAD_TRIPS, _CLEAR_LEAD_SHARE * most)
        fitting = np.flatnonzero(standings.covers[:, day] & (counts[:, day] >= most - lead))
        if chosen[day] not in fitting:
            # Of those that fit the ids, the dates choose again.
            named = max(fitting, key=lambda at: (*(standing[at, day] for standing in standings), at))
            chosen[day], reasons[day] = named, "trip_ids"
        elif len(fitting) == 1 and reasons[day] in ("name", "earlier_trip_ids"):
            reasons[day] = "trip_ids"
