"""An index of which input files have rows for which days, so that a week reads only its own files."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import SourceFile, list_files
from bustr_transit.feeds.signatures import compute_signatures
from expectations.gate import Publication
from jobs.ledger.builds import Fingerprints
from schemas.config.agency import Agency
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.run import Run
from schemas.tables.audit import SOURCE_FILES
from schemas.weeks import WeekRange, days_of, week_of


class InputFiles:
    """One agency's files of one kind: those that are there now, and those that were ever read.

    `changed` lists the files that are new or differ from when they were last read, or all of them if the run
    is forced. The index is kept in `source_files`.
    """

    def __init__(self, run: Run, agency: Agency, kind: str, location: str, timezone: str = "") -> None:
        self._files = list_files(location, run.config.storage)
        self._agency_id, self._kind = agency.id, kind
        self._present_signatures = compute_signatures(self._files, agency, timezone)
        self._signatures: dict[str, str] = {}  # of every file that was ever read, as it was then
        self._days: dict[str, set[date]] = defaultdict(set)
        for row in _read_index(run.lake, agency.id, kind).to_pylist():
            self._signatures[row["source"]] = row["signature"]
            self._days[row["source"]] |= {row["service_date"]} - {None}
        self.changed = [
            file
            for file in self._files
            if run.force or self._signatures.get(file.name) != self._present_signatures[file.name]
        ]

    def record_days(self, days: pa.Table) -> None:
        """Mark the changed files as read. `days` pairs each `source` with every `service_date` in it."""
        for file in self.changed:
            self._signatures[file.name] = self._present_signatures[file.name]
            self._days[file.name] = set()
        for row in days.select(["source", "service_date"]).to_pylist():
            self._days[row["source"]].add(row["service_date"])

    def fingerprint_days(self) -> Fingerprints:
        """Fingerprint each day by the signatures of the files that have rows for it."""
        by_day = defaultdict(list)
        for name, signature in self._signatures.items():
            for day in self._days[name]:
                by_day[day].append(signature)
        return {day: content_id(day, *sorted(found)) for day, found in by_day.items()}

    def find_names(self, weeks: Iterable[str]) -> set[str]:
        """Find the names of all the files, present or not, that have rows for these weeks."""
        days = {day for week in weeks for day in days_of(week)}
        return {name for name in self._signatures if not days.isdisjoint(self._days[name])}

    def find_unchanged(self, weeks: Iterable[str]) -> list[SourceFile]:
        """List the files that have rows for these weeks, and are still as they were last read."""
        names = self.find_names(weeks) - {file.name for file in self.changed}
        return [file for file in self._files if file.name in names]

    def find_absent(self, weeks: Iterable[str]) -> list[str]:
        """List the names of files that gave rows to these weeks, and have since been archived or deleted."""
        return sorted(self.find_names(weeks) - {file.name for file in self._files})

    def forget_absent(self, weeks: WeekRange) -> None:
        """Forget that files which are gone had rows for these weeks, so that a rebuild drops those rows."""
        for name in self._signatures.keys() - self._present_signatures.keys():
            self._days[name] = {day for day in self._days[name] if week_of(day) not in weeks}

    def save(self, publication: Publication) -> None:
        """Add the index to the publication, as rows of `source_files`."""
        pairs = [(name, day) for name in self._signatures for day in sorted(self._days[name])]
        undated = [name for name in self._signatures if not self._days[name]]
        names = [*(name for name, _ in pairs), *undated]
        rows = SOURCE_FILES.build(
            agency_id=self._agency_id,
            input=self._kind,
            source=names,
            signature=[self._signatures[name] for name in names],
            service_date=[*(day for _, day in pairs), *(None for _ in undated)],
        )
        publication.add(SOURCE_FILES, rows, {"agency_id": [self._agency_id], "input": [self._kind]})


def _read_index(lake: Lake, agency_id: str, kind: str) -> pa.Table:
    return lake.read(SOURCE_FILES, where=(pc.field("agency_id") == agency_id) & (pc.field("input") == kind))
