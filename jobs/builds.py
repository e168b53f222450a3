"""Which weeks are out of date. Each day of a table has a fingerprint of what it was built from."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, timedelta

import pyarrow.compute as pc

from expectations.gate import Publication
from schemas.lake import Lake
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import BUILDS, UNFINISHED
from schemas.weeks import monday_of, week_of

Fingerprints = Mapping[date, str]


def built(lake: Lake, agency_id: str, table: Table) -> Fingerprints:
    if lake.open(table) is None:
        return {}
    rows = lake.read(
        BUILDS, where=(pc.field("agency_id") == agency_id) & (pc.field("table_name") == table.name)
    )
    return dict(zip(rows["service_date"].to_pylist(), rows["fingerprint"].to_pylist(), strict=True))


def around(fingerprints: Fingerprints, day: date, before: int = 1, after: int = 1) -> list[str | None]:
    return [fingerprints.get(day + timedelta(days=offset)) for offset in range(-before, after + 1)]


def stale_weeks(run: Run, agency_id: str, table: Table, wanted: Fingerprints) -> list[str]:
    """The run's weeks in which some day is not what it should be."""
    stored = built(run.lake, agency_id, table)
    differing = (day for day in {*stored, *wanted} if run.force or stored.get(day) != wanted.get(day))
    return sorted(week for week in set(map(week_of, differing)) if run.weeks is None or week in run.weeks)


@contextmanager
def building(
    publication: Publication, agency_id: str, table: Table, weeks: Iterable[str], wanted: Fingerprints
) -> Iterator[None]:
    """Mark the weeks unfinished before the writes added within, and finished after, so a crash is redone."""
    scope = {"week": list(weeks), "agency_id": [agency_id], "table_name": [table.name]}
    days = sorted(day for day in wanted if week_of(day) in scope["week"])
    marks = {"agency_id": agency_id, "stage": publication.stage, "table_name": table.name}
    unfinished = BUILDS.build(
        **marks,
        week=scope["week"],
        service_date=[monday_of(week) for week in scope["week"]],
        fingerprint=UNFINISHED,
    )
    publication.defer(lambda: publication.lake.replace(BUILDS, unfinished, scope))
    yield
    finished = BUILDS.build(
        **marks, week=list(map(week_of, days)), service_date=days, fingerprint=[wanted[day] for day in days]
    )
    publication.defer(lambda: publication.lake.replace(BUILDS, finished, scope))
