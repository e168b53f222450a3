"""The order of an agency's GTFS versions, from the oldest to the newest."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, timedelta

from bustr_transit.timetable import Feed
from bustr_transit.versions.regular_service import find_regular_days


def find_effective_date(feed: Feed) -> date:
    """Find when a version took effect: when its regular service starts, or when it came out if later."""
    starts = date(1970, 1, 1) + timedelta(days=int(find_regular_days(feed)[0]))
    return max(starts, feed.published_date or date.min)


def rank_feeds(feeds: Iterable[Feed]) -> list[Feed]:
    """Sort versions and set their `precedence`: by when they took effect, came out, their label and name.

    Those that were made from stop visits come before any GTFS.
    """

    def rank(feed: Feed) -> tuple[object, ...]:
        names = (_pad_numbers(text) for text in (feed.feed_version or "", feed.source))
        return (
            feed.has_timetable,
            find_effective_date(feed),
            feed.published_date or date.min,
            *names,
            feed.precedence,
            feed.feed_id,
        )

    return [replace(feed, precedence=at) for at, feed in enumerate(sorted(feeds, key=rank))]


def order_copies(copies: Iterable[Feed]) -> list[Feed]:
    """Sort copies of one version so that the first has the name to go by: that with the earliest date."""
    return sorted(copies, key=lambda feed: (feed.published_date or date.max, _pad_numbers(feed.source)))


def _pad_numbers(text: str) -> str:
    """Make v10 sort after v9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), text)
