"""Take inputs out of the ledger on purpose, or put them back. The stages then rebuild what they touched."""

import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import pyarrow.compute as pc

from jobs.ledger.builds import Fingerprints, list_differing_weeks, mark_unfinished
from jobs.ledger.entries import Entry
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import GTFS, INPUT_KINDS, KINDS_BY_NAME
from jobs.ledger.readings import LedgerReadings, read_timezone
from jobs.ledger.selection import Selection, find_files, find_forgotten_files, is_id_of, match_names
from jobs.ledger.shares import InputShare
from jobs.ledger.upgrade import adopt_stored_rows, read_old_index
from schemas.config.agency import Agency
from schemas.errors import ConfigError
from schemas.lake import Scope
from schemas.run import Run
from schemas.table import Table
from schemas.tables import all_tables
from schemas.tables.audit import BUILDS, FUNNEL, QUALITY_CHECKS, REJECTED_ROWS
from schemas.tables.ledger import LEDGER
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, SEGMENT_DAYS, STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.tables.shingles import SHINGLE_DAYS, SHINGLES
from schemas.tables.timetable import FEED_HANDOVERS, FEEDS
from schemas.weeks import describe_weeks, week_of

_DERIVED_TABLES = (
    *(TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS, LINK_TIMES, SEGMENT_DAYS, HEADWAYS),
    *(SHINGLES, SHINGLE_DAYS),
)
_LISTED_INPUTS = 10


class _Outcome(NamedTuple):
    """What a ledger of one kind would have the tables hold."""

    shares: list[InputShare]
    fingerprints: Fingerprints


class Forgetting:
    """A change to one agency's ledger. It is worked out in memory, and nothing is stored before `apply`."""

    def __init__(self, run: Run, agency_id: str, selection: Selection, undo: bool = False) -> None:
        self._run, self._selection, self._undo = run, selection, undo
        self._ours = pc.field("agency_id") == agency_id
        configured = next((agency for agency in run.config.agency if agency.id == agency_id), None)
        self._agency = configured or Agency(id=agency_id)
        self._ledgers = {kind: Ledger(run, self._agency, kind) for kind in (GTFS, *KINDS_BY_NAME)}
        self._timezone = read_timezone(run.lake, agency_id)
        self._check_ledger(is_configured=configured is not None)
        self._lines: list[str] = []
        self._weeks_by_table: dict[Table, set[str]] = {}
        self._unmatched_weeks: set[str] = set()  # whose buses are no longer what they were matched from
        self.is_empty = True
        if selection.version:
            self._change_version(selection.version)
        else:
            self._change_inputs()

    @property
    def weeks(self) -> set[str]:
        """The weeks whose tables change."""
        return self._unmatched_weeks.union(*self._weeks_by_table.values())

    def describe(self) -> Iterator[str]:
        """Say which inputs go or come back, and which published rows that touches."""
        yield from self._lines
        if self._selection.is_whole_agency and not self._undo:
            counts = {table: self._count(table) for table in self._list_agency_tables()}
            yield "Deleted: " + ", ".join(f"{n:,} rows of {table.name}" for table, n in counts.items() if n)
            return
        for table, weeks in self._weeks_by_table.items():
            if weeks:
                count = self._count(table, weeks)
                yield f"Rebuilt: {describe_weeks(weeks)} of {table.name}, where there are {count:,} rows"
        if self._unmatched_weeks:
            yield f"Rebuilt: {describe_weeks(self._unmatched_weeks)} of the tables of match and features"

    def apply(self) -> None:
        """Store the ledger, and delete the rows that were derived from what it no longer has.

        The weeks are marked first. That lets `ingest` shrink them, even in a later run if this one is killed.
        """
        lake, agency_id = self._run.lake, self._agency.id
        for table, weeks in self._weeks_by_table.items():
            mark_unfinished(lake, agency_id, "ingest", table, sorted(weeks))
        for ledger in self._ledgers.values():
            ledger.write()
        if self._undo:
            return
        if self._selection.is_whole_agency:
            for table in sorted(self._list_agency_tables(), key=lambda table: table is not BUILDS):
                self._delete(table, {})
        elif self._unmatched_weeks:
            self._delete_derived(sorted(self._unmatched_weeks))

    def _check_ledger(self, is_configured: bool) -> None:
        if not is_configured:
            if not self._timezone and not any(ledger.entries for ledger in self._ledgers.values()):
                raise ConfigError(
                    f"No agency {self._agency.id} in {self._run.lake.root}", "Give its `id` from the config."
                )
            if not self._selection.is_whole_agency:
                raise ConfigError(
                    f"Agency {self._agency.id} is not in the config, so its tables cannot be rebuilt",
                    "Put it back in the config, or forget all of it.",
                )
            for kind in INPUT_KINDS:  # so that even an old home's agency can be brought back
                adopt_stored_rows(self._ledgers[kind.name], self._timezone)
        elif any(
            read_old_index(self._ledgers[kind.name])
            for kind in INPUT_KINDS
            if getattr(self._agency, kind.setting)
        ):
            raise ConfigError(
                f"{self._run.lake.root} was stored by an earlier release, and has no ledger yet",
                "Run `bustr ingest` once, which starts it.",
            )

    def _change_inputs(self) -> None:
        selection = self._selection
        kinds = [GTFS] * selection.is_whole_agency + [k for k in KINDS_BY_NAME if selection.kind in (None, k)]
        named = {kind: list(self._ledgers[kind].entries.values()) for kind in kinds}
        if selection.file:
            find = find_forgotten_files if self._undo else find_files
            named = {kind: find(self._ledgers[kind].entries, selection.file) for kind in kinds}
            if not any(named.values()):
                raise ConfigError(
                    f"{selection.file}: no such input of agency {self._agency.id} was taken in",
                    'See `bustr sql "SELECT input_id, name FROM ledger"`. A timetable takes --gtfs.',
                )
        # Undoing a wide forget must not bring back what was forgotten before it.
        last_ns = max(
            (e.forgotten_ns for found in named.values() for e in found if e.is_forgotten), default=0
        )
        now_ns = time.time_ns()
        for kind, entries in named.items():
            before = self._share_out(kind)
            changed = [e for e in entries if e.size and self._change(e, last_ns, now_ns)]
            self._note_change(kind, changed, before, self._share_out(kind))
        if selection.is_whole_agency and not self._undo:
            self.is_empty &= not any(map(self._count, self._list_agency_tables()))

    def _change(self, entry: Entry, last_ns: int, now_ns: int) -> bool:
        """Forget an entry or its weeks, or undo that. Tell whether it changed."""
        before, weeks = (entry.is_forgotten, entry.forgotten_weeks), self._selection.weeks
        if weeks and self._undo:
            entry.forgotten_weeks -= set(weeks)
        elif self._undo:
            entry.is_forgotten &= entry.forgotten_ns != last_ns
        elif not weeks:
            entry.is_forgotten = True
        elif not entry.is_forgotten:
            entry.forgotten_weeks |= entry.pick_weeks(weeks)
        if before == (entry.is_forgotten, entry.forgotten_weeks):
            return False
        entry.forgotten_ns = now_ns if entry.is_forgotten or entry.forgotten_weeks else 0
        return True

    def _share_out(self, kind: str) -> _Outcome:
        if kind == GTFS:
            return _Outcome([], {})
        readings = LedgerReadings(self._ledgers[kind], self._timezone)
        shares = readings.share_out()
        return _Outcome(shares, readings.fingerprint_days(shares))

    def _note_change(self, kind: str, changed: Sequence[Entry], before: _Outcome, after: _Outcome) -> None:
        if not changed:
            return
        self.is_empty = False
        shown = [entry for entry in changed if not entry.contained_in] or changed
        self._list_inputs("Comes back" if self._undo else "Goes", kind, shown)
        if self._undo:
            lost = [entry for entry in shown if entry.size and not entry.place]
            self._list_inputs("Needs its file again, since `bustr maintain` removed its copy", kind, lost)
        else:
            had = {share.entry: share for share in before.shares}
            uncovered = [share.entry for share in after.shares if had.get(share.entry) != share]
            self._list_inputs("Counts again, as it was overwritten", kind, [*set(uncovered) - set(changed)])
        if kind != GTFS:
            weeks = list_differing_weeks(before.fingerprints, after.fingerprints)
            weeks.update(*(entry.weeks for entry in changed if self._undo and not entry.place))
            self._weeks_by_table[KINDS_BY_NAME[kind].table] = weeks
            self._unmatched_weeks |= weeks if KINDS_BY_NAME[kind].describes_buses else set()

    def _list_inputs(self, title: str, kind: str, entries: Collection[Entry]) -> None:
        if entries:
            self._lines.append(f"{title} ({kind}):")
        for entry in sorted(entries, key=lambda entry: entry.name)[:_LISTED_INPUTS]:
            weeks = entry.pick_weeks(self._selection.weeks) if self._selection.weeks else entry.weeks
            rows = sum(span.rows for day, span in entry.spans.items() if week_of(day) in weeks)
            held = f"{rows:,} rows in {describe_weeks(weeks)}" if weeks else "no dated rows"
            self._lines.append(f"  {entry.id[:12]}  {entry.name}: {held}")
        if len(entries) > _LISTED_INPUTS:
            self._lines.append(f"  and {len(entries) - _LISTED_INPUTS:,} more")

    def _change_version(self, text: str) -> None:
        entries = self._ledgers[GTFS].entries
        stored = self._run.lake.read(FEEDS, where=self._ours).sort_by("precedence").to_pylist()
        sources = {entry.id: entry.name for entry in entries.values() if entry.form == "version"}
        forgotten = set(sources)
        sources |= {feed["feed_id"]: feed["source"] for feed in stored}
        names = match_names(set(sources.values()), text)
        found = [id for id in sources if is_id_of(text, id)] or [id for id in sources if sources[id] in names]
        if len(found) != 1:
            states = {feed["feed_id"]: f"{feed['start_date']} to {feed['end_date']}" for feed in stored}
            states |= dict.fromkeys(forgotten, "forgotten")
            listed = ", ".join(f"{id} ({sources[id]}, {states[id]})" for id in found or sources)
            raise ConfigError(
                f"{text} does not name one GTFS version",
                f"Give one of these ids, of which the newest is last: {listed}.",
            )
        feed_id, source = found[0], sources[found[0]]
        self.is_empty = (feed_id in forgotten) != self._undo
        if self._undo:
            entries.pop(feed_id, None)
        elif sources.keys() - forgotten == {feed_id}:
            raise ConfigError(
                f"{source} is agency {self._agency.id}'s only GTFS version",
                "Add the right one and run `bustr ingest` first.",
            )
        else:
            entries[feed_id] = Entry(feed_id, source, source, "version", is_forgotten=True)
        self._lines.append(f"{'Comes back' if self._undo else 'Goes'}: GTFS version {feed_id}, {source}")
        if not any(f"{source}/".startswith(f"{entry.name}/") for entry in entries.values() if entry.place):
            self._lines.append("The ledger has no copy of it, so to undo this, its file must be put back too")
        matched = self._run.lake.read(
            TRAJECTORIES, columns=["week"], where=self._ours & (pc.field("feed_id") == feed_id)
        )
        self._unmatched_weeks = set(matched["week"].unique().to_pylist())

    def _list_agency_tables(self) -> list[Table]:
        """List the tables that an agency leaves. The two that record what was taken in stay, for undoing."""
        with_agency = (table for table in all_tables().values() if "agency_id" in table.names)
        return [table for table in with_agency if table not in (LEDGER, FEED_HANDOVERS)]

    def _count(self, table: Table, weeks: Collection[str] | None = None) -> int:
        return self._run.lake.dataset(table, weeks).count_rows(self._ours)

    def _delete_derived(self, weeks: list[str]) -> None:
        """Delete the weeks now, since a later stage that finds them short may refuse to rebuild them."""
        for stage, table in (("match", TRAJECTORIES), ("features", SHINGLES)):
            mark_unfinished(self._run.lake, self._agency.id, stage, table, weeks)
        for table in _DERIVED_TABLES:
            self._delete(table, {"week": weeks})
        for table in (REJECTED_ROWS, FUNNEL, QUALITY_CHECKS):
            self._delete(table, {"week": weeks, "stage": ["match", "features"]})
        self._delete(BUILDS, {"week": weeks, "table_name": [TRAJECTORIES.name, SHINGLES.name]})

    def _delete(self, table: Table, scope: Scope) -> None:
        if self._run.lake.open(table):
            self._run.lake.replace(table, table.empty(), {**scope, "agency_id": [self._agency.id]})
