"""Which rows of which inputs belong in the tables. These rules read nothing but the ledger's entries."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from jobs.ledger.entries import DaySpan, Entry
from schemas.ids import content_id
from schemas.weeks import days_of, week_of

Interval = tuple[float, float]  # epoch seconds, both ends included
WHOLE_DAY = (-math.inf, math.inf)

# An export often has a few stale pings of parked buses from days before. Rows that are this much sparser than
# those that they would replace do not cover that time.
_STRAY_SHARE = 0.1


@dataclass(frozen=True, slots=True)
class InputShare:
    """What one input gives to the tables."""

    entry: Entry
    days: Mapping[date, tuple[Interval, ...]]  # its days that count, each with the times that were replaced
    rejected_weeks: frozenset[str]
    has_undated_rows: bool

    @property
    def weeks(self) -> set[str]:
        """The weeks to which it gives rows, kept or rejected."""
        return {*map(week_of, self.days), *self.rejected_weeks}


def list_readable(entries: Mapping[str, Entry]) -> list[Entry]:
    """List the entries that may have a share, oldest first. Their spans must be known to work it out."""

    def is_readable(entry: Entry) -> bool:
        container = find_container(entry, entries)
        if container is None or (entry.form == "truncated" and not container.spans):
            return True
        return bool(container.dropped_weeks - entry.dropped_weeks)

    return sorted((e for e in entries.values() if e.is_live and is_readable(e)), key=lambda e: e.newness)


def find_container(entry: Entry, entries: Mapping[str, Entry]) -> Entry | None:
    """Find a live entry that holds all of this one, and so is read in its place."""
    container = entries.get(entry.contained_in)
    while container and not container.is_live:
        container = entries.get(container.contained_in)
    return container


def share_out(readable: Sequence[Entry], entries: Mapping[str, Entry]) -> list[InputShare]:
    """Work out each readable entry's share, in the same order. Those that have none are left out."""
    offers = [_make_offer(entry, find_container(entry, entries)) for entry in readable]
    covers = _Covers(offer for offer in offers if not offer.entry.is_cut_short)
    shares = (covers.cut(offer) if offer.entry.overwritten_as else offer for offer in offers)
    return [share for share in shares if share.days or share.rejected_weeks or share.has_undated_rows]


def fingerprint_days(shares: Iterable[InputShare], readings: Mapping[str, str]) -> dict[date, str]:
    """Fingerprint each day by the inputs that give it rows, their order, and how each is to be read."""
    by_day = defaultdict(list)
    for share in shares:
        label = share.entry.id, readings[share.entry.id]
        for day, replaced in share.days.items():
            by_day[day].append((*label, replaced))
        for week in share.rejected_weeks:
            # A rejected row has a week but no day. Thursday stands in: it is not next to another week,
            # whose matching would otherwise count as out of date.
            by_day[days_of(week)[3]].append((*label, ()))
    return {day: content_id(day, *found) for day, found in by_day.items()}


def _make_offer(entry: Entry, container: Entry | None) -> InputShare:
    """Find what an entry would give if nothing had been written over it."""
    left_out = entry.forgotten_weeks | entry.dropped_weeks
    if container:
        left_out |= entry.weeks - container.dropped_weeks
    days: dict[date, tuple[Interval, ...]] = {
        day: () for day in entry.spans if not left_out or week_of(day) not in left_out
    }
    has_undated_rows = entry.has_undated_rows and not (container and entry.is_cut_short)
    return InputShare(entry, days, entry.rejected_weeks - left_out, has_undated_rows)


def _join_days(spans: Mapping[date, DaySpan]) -> dict[date, DaySpan]:
    """Extend a delivery's days to meet each other, so that it covers all from its first row to its last.

    Days with only stray rows are left as they are, and do not move those two ends.
    """
    most = max((span.rows for span in spans.values()), default=0)
    full = sorted(day for day, span in spans.items() if span.rows >= _STRAY_SHARE * most)
    joined = dict(spans)
    for earlier, later in pairwise(day for day in full if spans[day].first_s is not None):
        joined[earlier] = joined[earlier]._replace(last_s=math.inf)
        joined[later] = joined[later]._replace(first_s=-math.inf)
    return joined


class _Covers:
    """What the deliveries under each name cover, for names whose content was overwritten."""

    def __init__(self, offers: Iterable[InputShare]) -> None:
        by_delivery: dict[tuple[str, int], dict[date, DaySpan]] = defaultdict(dict)
        self._last_undated: dict[str, int] = defaultdict(int)
        for offer in offers:
            for name, tenure in offer.entry.tenures.items():
                if tenure.since == 1:  # the first under its name, so it replaces nothing
                    continue
                if offer.has_undated_rows:
                    self._last_undated[name] = max(self._last_undated[name], tenure.since)
                spans = by_delivery[name, tenure.since]  # an archive's members cover a span together
                for day in offer.days:
                    span = offer.entry.spans[day]
                    spans[day] = spans[day].join(span) if day in spans else span
        self._spans: dict[tuple[str, date], dict[int, DaySpan]] = defaultdict(dict)  # by delivery
        for (name, delivery), spans in sorted(by_delivery.items()):
            for day, span in _join_days(spans).items():
                self._spans[name, day][delivery] = span

    def cut(self, offer: InputShare) -> InputShare:
        """Take out of an overwritten entry's offer what later deliveries under the same name cover."""
        entry = offer.entry
        ended = {name: entry.tenures[name].until or 0 for name in entry.overwritten_as}
        replaced = {day: tuple(self._find_replaced(entry, ended, day)) for day in offer.days}
        days = {day: times for day, times in replaced.items() if WHOLE_DAY not in times}
        # Rejected rows have no time. They go with the last of their week's rows, or if there never were any.
        gone = set(map(week_of, replaced)) - set(map(week_of, days))
        if not entry.spans and not entry.has_undated_rows:
            gone = {week for week in offer.rejected_weeks if self._covers_week(ended, week)}
        # Typical speeds hold at all times. Road links stay as long as any speed that is on them.
        is_redrawn = not days and any(self._last_undated[name] >= until for name, until in ended.items())
        if is_redrawn:
            gone = set(offer.rejected_weeks)
        return InputShare(entry, days, offer.rejected_weeks - gone, offer.has_undated_rows and not is_redrawn)

    def _covers_week(self, ended: Mapping[str, int], week: str) -> bool:
        return any(any(self._list_later(ended, day)) for day in days_of(week))

    def _list_later(self, ended: Mapping[str, int], day: date) -> Iterator[DaySpan]:
        for name, until in ended.items():
            spans = self._spans.get((name, day), {})
            yield from (spans[delivery] for delivery in reversed(spans) if delivery >= until)

    def _find_replaced(self, entry: Entry, ended: Mapping[str, int], day: date) -> Iterator[Interval]:
        old = entry.spans[day]
        # Stored rows have no file to compare with, so only their number shows that theirs was not cut short.
        needed_share = 1 if entry.form == "rows" else _STRAY_SHARE
        for new in self._list_later(ended, day):
            if old.first_s is None or old.last_s is None or new.first_s is None or new.last_s is None:
                continue
            first_s, last_s = max(old.first_s, new.first_s), min(old.last_s, new.last_s)
            if (first_s, last_s) == (old.first_s, old.last_s):
                if new.rows >= needed_share * old.rows:
                    yield WHOLE_DAY
                    return
            elif first_s <= last_s:
                overlap = (last_s - first_s) / (old.last_s - old.first_s)
                if new.rows >= needed_share * old.rows * overlap:
                    yield first_s, last_s
