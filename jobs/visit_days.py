"""Which days are matched from stop visits, for an agency that may have pings as well."""

from collections import Counter
from collections.abc import Collection, Iterable
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from jobs.ledger.builds import read_fingerprints
from jobs.ledger.readings import read_timezone
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.table import Table
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.weeks import service_dates_of, shift_week, week_of

# Pings say more than stop visits do. But the day that a feed of pings begins or dies has only a few of them.
_LEAST_HOURS_SHARE = 0.5


def choose_visit_days(run: Run, agency: Agency, weeks: Collection[str]) -> frozenset[date]:
    """Choose the days in or beside these weeks that have stop visits, and pings for few of their hours."""
    if not agency.stop_visits:
        return frozenset()
    nearby = {shift_week(week, by) for week in weeks for by in (-1, 0, 1)}
    days = {day for day in read_fingerprints(run.lake, agency.id, REPORTED_VISITS) if week_of(day) in nearby}
    shared = days.intersection(read_fingerprints(run.lake, agency.id, PINGS) if agency.avl else ())
    if not shared:
        return frozenset(days)
    shared_weeks = set(map(week_of, shared))
    pinged = _count_hours(run, agency, PINGS, shared_weeks, pc.field("event_time"))
    visit_times = pc.coalesce(pc.field("actual_departure_time"), pc.field("actual_arrival_time"))
    visited = _count_hours(run, agency, REPORTED_VISITS, shared_weeks, visit_times)
    return frozenset(days - {day for day in shared if pinged[day] >= _LEAST_HOURS_SHARE * visited[day]})


def _count_hours(
    run: Run, agency: Agency, table: Table, weeks: Iterable[str], times: pc.Expression
) -> Counter[date]:
    """Count each day's hours that have any row, reading one column a batch at a time."""
    columns, hours = {"hour": pc.floor_temporal(times, unit="hour")}, set()
    for batch in run.lake.dataset(table, weeks).to_batches(columns, pc.field("agency_id") == agency.id):
        hours.update(batch["hour"].unique().drop_null().to_pylist())
    instants = pa.array(hours, PINGS.schema.field("event_time").type)
    return Counter(service_dates_of(instants, read_timezone(run.lake, agency.id)).to_pylist())
