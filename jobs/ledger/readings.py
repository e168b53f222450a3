"""How each input is to be read: with which settings and companions. When that changes, it is read again."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from datetime import date, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.companions import TRIPS_PERFORMED, list_described_days
from jobs.ledger.builds import Fingerprints
from jobs.ledger.entries import DaySpan, Entry, strip_packing
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import KINDS_BY_NAME
from jobs.ledger.shares import InputShare, fingerprint_days, list_readable, share_out
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.tables.timetable import FEEDS


def read_timezone(lake: Lake, agency_id: str) -> str:
    """Read the time zone of an agency's stored timetable. It is blank before the first ingest."""
    feeds = lake.read(FEEDS, where=pc.field("agency_id") == agency_id).sort_by("precedence")
    return feeds["timezone"][-1].as_py() if len(feeds) else ""


class LedgerReadings:
    """The inputs in a ledger of observations that are to be read, and what each gives to the tables."""

    def __init__(self, ledger: Ledger, timezone: str) -> None:
        self.ledger, self.kind, self.timezone = ledger, KINDS_BY_NAME[ledger.kind], timezone
        self.settings = self.kind.dump_settings(ledger.agency)
        is_in_config = getattr(ledger.agency, self.kind.setting)
        readable = list_readable(ledger.entries) if is_in_config else []
        self._companions = [entry for entry in reversed(readable) if self.kind.is_companion(entry.name)]
        self._are_companions_dated = self.kind.companion == TRIPS_PERFORMED
        # Oldest first. An input's place in this list is its rank. A TMC identification has road links too.
        self.inputs = [
            e for e in readable if not (self._are_companions_dated and self.kind.is_companion(e.name))
        ]
        self._companions_by_day: dict[date, set[Entry]] = defaultdict(set)
        self._index_companions()

    def read_companions(self) -> None:
        """Find the days that each new `trips_performed` describes, so that other days are not read again."""
        for entry in self._companions if self._are_companions_dated else ():
            if entry.reading != (reading := content_id(self.settings)):
                days = list_described_days(self.ledger.open(entry), self.ledger.agency)
                entry.reading, entry.spans = reading, dict.fromkeys(days, DaySpan(0))
        self._index_companions()

    def find_companions(self, entry: Entry) -> list[Entry]:
        """List the companions that describe an input, newest first."""
        if not self._companions or self.kind.is_companion(entry.name) or entry.form == "rows":
            return []
        if self._are_companions_dated:
            near = {companion for day in entry.spans for companion in self._companions_by_day.get(day, ())}
            return [companion for companion in self._companions if companion in near]
        name = strip_packing(entry.source)
        same_archive = [companion for companion in self._companions if name in companion.tenures]
        folder = posixpath.dirname(name)
        same_folder = [c for c in self._companions if folder in map(posixpath.dirname, c.tenures)]
        return same_archive or same_folder or self._companions

    def list_possible_companions(self, entry: Entry) -> list[Entry]:
        """Like `find_companions`, for an input whose days are not known yet."""
        return self._companions if self._are_companions_dated else self.find_companions(entry)

    def compute_reading(self, entry: Entry) -> str:
        """Digest all that an input's rows depend on beside its content."""
        if entry.form == "rows":
            return entry.form
        return content_id(self.settings, self.timezone, *(other.id for other in self.find_companions(entry)))

    def list_outdated(self) -> list[Entry]:
        """List the inputs that were never read, were read otherwise than they would be now, or are forced."""
        run = self.ledger.run

        def is_forced(entry: Entry) -> bool:
            return run.force and not (run.weeks and entry.spans and not entry.pick_weeks(run.weeks))

        return [e for e in self.inputs if e.reading != self.compute_reading(e) or is_forced(e)]

    def record(self, read: Sequence[Entry], spans: pa.Table) -> None:
        """Note what reading these inputs found. `spans` has rows of the executors' `SPANS`."""
        for entry in read:
            entry.clear_reading()
        for row in spans.sort_by("service_date").to_pylist():
            entry, day = self.inputs[row["input_rank"]], row["service_date"]
            if day:
                span = DaySpan(row["rows"], row["first_s"], row["last_s"])
                entry.spans[day] = entry.spans[day].join(span) if day in entry.spans else span
            elif row["rejected_week"]:
                entry.rejected_weeks |= {row["rejected_week"]}
            else:
                entry.has_undated_rows = True
        for entry in read:
            entry.reading = self.compute_reading(entry)

    def share_out(self) -> list[InputShare]:
        """Work out what each input gives to the tables, oldest first."""
        return share_out(self.inputs, self.ledger.entries)

    def fingerprint_days(self, shares: Sequence[InputShare]) -> Fingerprints:
        """Fingerprint each day that the shares have rows for."""
        return fingerprint_days(shares, {s.entry.id: self.compute_reading(s.entry) for s in shares})

    def fingerprint_undated(self, shares: Sequence[InputShare]) -> list[str]:
        """Fingerprint the undated rows of no share, of the first, of the first two, and so on."""
        fingerprints = [content_id()]
        for share in shares:
            fingerprints.append(
                content_id(fingerprints[-1], share.entry.id, self.compute_reading(share.entry))
            )
        return fingerprints

    def _index_companions(self) -> None:
        for companion in self._companions:
            for day in companion.spans:
                for offset in (-1, 0, 1):  # a ping's day may be the one before or after its trip's
                    self._companions_by_day[day + timedelta(days=offset)].add(companion)
