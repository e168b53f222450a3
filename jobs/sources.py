"""An index of which input files have rows for which days, so that a week reads only its own files."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.signatures import signatures
from expectations.gate import Publication
from jobs.builds import Fingerprints
from schemas.config.agency import Agency
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.run import Run
from schemas.tables.audit import SOURCE_FILES
from schemas.weeks import WeekRange, days_of, week_of


class Sources:
    """One agency's files of one kind: those that are there now, and those that were ever read."""

    def __init__(self, run: Run, agency: Agency, kind: str, location: str, timezone: str = "") -> None:
        self.files = list_files(location, run.config.storage)
        self._scope = {"agency_id": [agency.id], "input": [kind]}
        self._present = signatures(self.files, agency, timezone)
        self._signatures: dict[str, str] = {}
        self._days: dict[str, set[date]] = defaultdict(set)
        for row in _indexed(run.lake, agency.id, kind).to_pylist():
            self._signatures[row["source"]] = row["signature"]
            self._days[row["source"]] |= {row["service_date"]} - {None}
        self.changed = [
            f for f in self.files if run.force or self._signatures.get(f.name) != self._present[f.name]
        ]

    def learn(self, touched: pa.Table) -> None:
        """Take in what `days_touched` found in the changed files."""
        for file in self.changed:
            self._signatures[file.name], self._days[file.name] = self._present[file.name], set()
        for row in touched.select(["source", "service_date"]).to_pylist():
            self._days[row["source"]].add(row["service_date"])

    def fingerprints(self) -> Fingerprints:
        by_day = defaultdict(list)
        for name, signature in self._signatures.items():
            for day in self._days[name]:
                by_day[day].append(signature)
        return {day: content_id(day, *sorted(found)) for day, found in by_day.items()}

    def touching(self, weeks: Iterable[str]) -> set[str]:
        days = {day for week in weeks for day in days_of(week)}
        return {name for name in self._signatures if not days.isdisjoint(self._days[name])}

    def forget_absent(self, weeks: WeekRange) -> None:
        """Drop what files that are gone gave to these weeks."""
        for name in self._signatures.keys() - self._present.keys():
            self._days[name] = {day for day in self._days[name] if week_of(day) not in weeks}

    def save(self, publication: Publication) -> None:
        (agency_id,), (kind,) = self._scope.values()
        pairs = [(name, day) for name in self._signatures for day in sorted(self._days[name])]
        undated = [name for name in self._signatures if not self._days[name]]
        names = [*(name for name, _ in pairs), *undated]
        rows = SOURCE_FILES.build(
            agency_id=agency_id,
            input=kind,
            source=names,
            signature=[self._signatures[name] for name in names],
            service_date=[*(day for _, day in pairs), *(None for _ in undated)],
        )
        publication.add(SOURCE_FILES, rows, self._scope)


def _indexed(lake: Lake, agency_id: str, kind: str) -> pa.Table:
    return lake.read(SOURCE_FILES, where=(pc.field("agency_id") == agency_id) & (pc.field("input") == kind))
