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
from bustr_transit.timetable_ids import TimetableIds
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
# Ids of another system hit a timetable's by chance, so a day counts only if a version has this share of them.
_LEAST_KNOWN_SHARE = 0.25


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
    regular_days = [find_regular_days(feed) for feed in feeds]
    by_feed = (_stand(feed, regular, days) for feed, regular in zip(feeds, regular_days, strict=True))
    standings = _Standings(*map(np.array, zip(*by_feed, strict=True)))
    chosen, reasons = _choose_by_dates(feeds, standings, np.array([regular[0] for regular in regular_days]))
    if reported and len(feeds) > 1:
        _follow_trip_ids(
            chosen, reasons, standings, _count_named_trips(feeds, _respell(feeds, reported), days)
        )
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


def _stand(feed: Feed, regular_days: np.ndarray, days: np.ndarray) -> _Standings:
    covers = (days >= to_day(feed.start_date)) & (days <= to_day(feed.end_date))
    if not feed.has_timetable:  # it was made from stop visits, and gives way to any GTFS
        return _Standings(
            covers, np.zeros(len(days), bool), *np.full((2, len(days)), float(to_day(date.min)))
        )
    published = to_day(feed.published_date or date.min)
    since = np.full(len(days), float(max(regular_days[0], published)))
    for takeover in map(to_day, feed.takeover_dates or ()):
        since[days >= takeover] = since[days >= takeover].clip(min=takeover + 0.5)
    return _Standings(
        covers=covers,
        is_regular=np.isin(days, regular_days),
        wait_days=np.minimum(days - published, 0),
        since=since,
    )


def _choose_by_dates(
    feeds: Sequence[Feed], standings: _Standings, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's version, and the reason: the first of the standings that left it alone.

    `starts` has each version's first day of regular service.
    """
    tests = zip(standings, ("only_version", "regular_service", "published", "latest_start"), strict=True)
    is_left = np.ones(standings.covers.shape, bool)
    reasons = np.array(["name"] * len(is_left[0]), np.object_)
    for standing, reason in tests:
        scores = np.where(is_left, standing, -np.inf)
        is_left = scores == scores.max(axis=0)
        reasons[(is_left.sum(axis=0) == 1) & (reasons == "name")] = reason
    chosen = len(feeds) - 1 - is_left[::-1].argmax(axis=0)
    published = np.array([to_day(feed.published_date or date.min) for feed in feeds])
    since = standings.since[chosen, np.arange(len(chosen))]
    is_revision = (reasons == "latest_start") & (since > starts[chosen])
    is_last_out = (is_left & (published[:, None] == published[chosen])).sum(axis=0) == 1
    reasons[is_revision | ((reasons == "name") & is_last_out)] = "published"
    return chosen, reasons


def _respell(feeds: Sequence[Feed], reported: ReportedTrips) -> ReportedTrips:
    """Respell the ids that no version has as they are, such as those with an operator's prefix."""
    named = pc.unique(pa.chunked_array(list(reported.values()), pa.string()))
    known = pa.chunked_array([ids for feed in feeds for ids in feed.trips["trip_id"].chunks], pa.string())
    if not len(unknown := named.filter(index_in(named, known) < 0)):
        return reported
    found = pa.array(map(TimetableIds(feeds).find_trip, unknown.to_pylist()), pa.string())
    if found.null_count == len(found):
        return reported
    return {day: pc.coalesce(found.take(pc.index_in(ids, unknown)), ids) for day, ids in reported.items()}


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
    named_by_day = {to_day(day): len(trip_ids) for day, trip_ids in reported.items()}
    return counts * (counts.max(axis=0) >= [_LEAST_KNOWN_SHARE * named_by_day.get(day, 0) for day in days])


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
