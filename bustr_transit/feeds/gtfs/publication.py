"""When a GTFS version came out, as far as its label and its name tell."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date

from bustr_transit.timetable import Feed

# Year first, and perhaps a time after it: 2024-03-06, 20240306T0800, 202403060800.
_DATE = re.compile(r"(?<!\d)(20\d\d)([-_./]?)(\d\d)\2(\d\d)(?:\d{4}|\d{6})?(?!\d)")


def restate(feed: Feed) -> Feed:
    """Give a version the date of publication that its label or its name states, and no other."""
    published = _find_published_date(feed.feed_version, feed.source, feed.start_date, feed.end_date)
    return replace(feed, published_date=published, takeover_dates=None)


def _find_published_date(feed_version: str | None, source: str, start: date, end: date) -> date | None:
    """Find the date in `feed_version`, or else in the name of the version's file or folder.

    A label that is no later than the version's start may only name the season, which its revisions share,
    so a name outranks it. A date from its end on is when it expired or was archived, and is passed over.
    """
    labelled = _find_date(feed_version or "", end)
    if labelled and labelled > start:
        return labelled
    innermost_first = (*reversed(source.split("/")), source)  # the whole path, for 2024/03/06/gtfs.zip
    return next(filter(None, (_find_date(name, end) for name in innermost_first)), labelled)


def _find_date(text: str, before: date) -> date | None:
    for year, _, month, day in _DATE.findall(text):
        with suppress(ValueError):
            if (found := date(int(year), int(month), int(day))) < before:
                return found
    return None
