"""Which weeks are out of date. `builds` keeps a fingerprint of what each day of a table was built from."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date

import pyarrow.compute as pc

from expectations.gate import Publication
from schemas.lake import Lake
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import BUILDS, UNFINISHED
from schemas.weeks import monday_of, week_of

Fingerprints = Mapping[date, str]


def read_fingerprints(lake: Lake, agency_id: str, table: Table) -> Fingerprints:
    """Read the fingerprint of each published day of a table. One that was deleted has none."""
    if lake.open(table) is None:
        return {}
    rows = lake.read(
        BUILDS, where=(pc.field("agency_id") == agency_id) & (pc.field("table_name") == table.name)
    )
    return dict(zip(rows["service_date"].to_pylist(), rows["fingerprint"].to_pylist(), strict=True))


def find_stale_weeks(run: Run, agency_id: str, table: Table, wanted: Fingerprints) -> list[str]:
    """List the run's weeks in which some day's stored fingerprint is not the wanted one."""
    stored = read_fingerprints(run.lake, agency_id, table)
    differing = (day for day in {*stored, *wanted} if run.force or stored.get(day) != wanted.get(day))
    return sorted(week for week in set(map(week_of, differing)) if run.weeks is None or week in run.weeks)


@contextmanager
def record_build(
    publication: Publication, agency_id: str, table: Table, weeks: Iterable[str], wanted: Fingerprints
) -> Iterator[None]:
    """Record in `builds` that the writes added inside this block bring the weeks up to date.

    The weeks are marked unfinished before those writes, and get their fingerprints after them. So a crash
    between the two leaves them out of date, and the next run rebuilds them.
    """
    scope = {"week": list(weeks), "agency_id": [agency_id], "table_name": [table.name]}
    days = sorted(day for day in wanted if week_of(day) in scope["week"])
    labels = {"agency_id": agency_id, "stage": publication.stage, "table_name": table.name}
    unfinished = BUILDS.build(
        **labels,
        week=scope["week"],
        service_date=[monday_of(week) for week in scope["week"]],
        fingerprint=UNFINISHED,
    )
    publication.defer(lambda: publication.lake.replace(BUILDS, unfinished, scope))
    yield
    finished = BUILDS.build(
        **labels, week=list(map(week_of, days)), service_date=days, fingerprint=[wanted[day] for day in days]
    )
    publication.defer(lambda: publication.lake.replace(BUILDS, finished, scope))
