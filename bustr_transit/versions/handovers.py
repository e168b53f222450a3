"""What it means that one GTFS version took the place of another under the same file name.

A revision often keeps its calendar's start and states no date. If it overwrote the file, the one thing known
is which days had been observed by then, and those stay with the version that held on them.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Any

import pyarrow as pa

from bustr_transit.timetable import Feed
from bustr_transit.versions.ranking import find_effective_date
from schemas.tables.timetable import FEED_HANDOVERS


def is_within(source: str, name: str) -> bool:
    """Tell whether a version's `source` is a file or folder, or lies inside it."""
    return f"{source}/".startswith(f"{name}/")


def list_changed_names(log: pa.Table, holders: Mapping[str, Collection[str]]) -> list[str]:
    """List the names that hold other versions than `feed_handovers` last says, or that it lacks."""
    last = {row["name"]: row["feed_ids"] for row in log.sort_by("number").to_pylist()}
    return sorted(
        name for name, feed_ids in holders.items() if feed_ids and last.get(name) != sorted(feed_ids)
    )


def record_handovers(
    log: pa.Table, agency_id: str, holders: Mapping[str, Collection[str]], first_unseen: date | None
) -> pa.Table:
    """Add to rows of `feed_handovers` one for each name that now holds other versions than it last did."""
    last = {row["name"]: row for row in log.sort_by("number").to_pylist()}
    rows = [
        {
            "agency_id": agency_id,
            "name": name,
            "number": last[name]["number"] + 1 if name in last else 1,
            "feed_ids": sorted(holders[name]),
            "first_unseen_date": first_unseen if name in last else None,
        }
        for name in list_changed_names(log, holders)
    ]
    return pa.concat_tables([log, FEED_HANDOVERS.from_records(rows)])


def apply_handovers(feeds: Sequence[Feed], log: pa.Table) -> list[Feed]:
    """Give a takeover date to each version that overwrote one which its own dates do not put it after.

    `feeds` have only the dates that they state. A version that is not among them is left out of the log, so
    forgetting one hands its days to the version that overwrote it.
    """
    stated = {feed.feed_id: feed for feed in feeds}
    by_id = dict(stated)
    by_name = defaultdict(list)
    for row in log.sort_by([("name", "ascending"), ("number", "ascending")]).to_pylist():
        by_name[row["name"]].append(row | {"feed_ids": [key for key in row["feed_ids"] if key in by_id]})
    for rows in by_name.values():
        seen: set[str] = set()
        for before, after in pairwise(row for row in rows if row["feed_ids"]):
            seen.update(before["feed_ids"])
            for feed_id in sorted(set(after["feed_ids"]) - set(before["feed_ids"])):
                # Under any name but its own it is only a copy, as when current.zip moves to previous.zip.
                if is_within(stated[feed_id].source, after["name"]):
                    _hand_over(
                        by_id, stated[feed_id], before, after["first_unseen_date"], is_back=feed_id in seen
                    )
    return list(by_id.values())


def _hand_over(
    by_id: dict[str, Feed], stated: Feed, before: dict[str, Any], first_unseen: date | None, is_back: bool
) -> None:
    """Update `by_id` for one version's taking the place of those in a row of the log."""
    old = [by_id[feed_id] for feed_id in before["feed_ids"]]
    held_since = max(max([find_effective_date(feed), *(feed.takeover_dates or ())]) for feed in old)
    is_backfill = first_unseen is not None and stated.end_date < first_unseen
    if is_backfill or (not is_back and find_effective_date(stated) > held_since):
        return
    takeover = max(held_since, first_unseen or date.min)
    for feed in old:  # one that took over on the same day never held
        kept = [day for day in feed.takeover_dates or () if day < takeover]
        by_id[feed.feed_id] = replace(feed, takeover_dates=kept or None)
    new = by_id[stated.feed_id]
    published = new.published_date if is_back else first_unseen or new.published_date
    dates = sorted({*(new.takeover_dates or ()), takeover})
    by_id[new.feed_id] = replace(new, published_date=published, takeover_dates=dates)
