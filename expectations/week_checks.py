"""Run the outage checks on the weeks that a stage has built, beside the stored weeks around them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from bustr_transit.timetable import Feed, load_feeds
from expectations import outages
from expectations.day_checks import check_days
from expectations.departures import DueTrips, read_departures
from expectations.gate import Publication
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL, QUALITY_CHECKS
from schemas.tables.ledger import LEDGER
from schemas.tables.movement import STOP_VISITS, TRAJECTORIES
from schemas.tables.shingles import SHINGLE_DAYS, SHINGLES
from schemas.weeks import DateRange, WeekRange, days_of, monday_of, shift_week, week_of


@dataclass(frozen=True)
class MatchedWeeks:
    """What the match stage has built for some weeks, and not yet published. By default, nothing."""

    weeks: list[str] = field(default_factory=list)
    trajectories: ds.Dataset = field(default_factory=lambda: ds.dataset(TRAJECTORIES.empty()))
    stop_visits: ds.Dataset = field(default_factory=lambda: ds.dataset(STOP_VISITS.empty()))
    funnel: pa.Table = field(default_factory=FUNNEL.empty)


def check_matched_weeks(run: Run, agency: Agency, publication: Publication, new: MatchedWeeks) -> None:
    """Check for missing days and hours, wrong clocks, quiet routes and a fall in the match rate.

    Call this even if no week is new: one that has no data at all is never built, and must be found here.
    """
    funnel = _read_weeks(run, agency, FUNNEL, None)
    funnel = funnel[(funnel.stage == "match") & ~funnel.week.isin(new.weeks)]
    funnel = pd.concat([funnel, new.funnel.to_pandas()], ignore_index=True)
    span = _find_archive_span(
        run, agency, new, set(funnel.week[(funnel.outcome == "kept") & (funnel.rows > 0)])
    )
    warned = _read_warnings(run, agency, new)
    forgotten = _list_forgotten_weeks(run, agency) - set(funnel.week)
    weeks = [w for w in _choose_weeks(run, span, set(funnel.week), new.weeks, warned) if w not in forgotten]
    if not weeks:
        return

    days = DateRange.of_weeks(WeekRange(weeks[0], weeks[-1]))
    feeds = load_feeds(run.lake, agency.id, days.first - timedelta(weeks=outages.USUAL_WEEKS), days.last)
    stored = {each for week in weeks for each in (week, *outages.list_weeks_before(week))} - set(new.weeks)
    seen = _read_all_departures(run, agency, stored, new, feeds[-1].timezone if feeds else "UTC")
    due = DueTrips(feeds)
    for week in weeks:
        recent = seen[seen.week.isin([week, *outages.list_weeks_before(week)])]
        trips = {day: due.list_on(day) if agency.gtfs else _list_usual(recent, day) for day in days_of(week)}
        findings = list(_check_departures(run, week, recent, trips, span))
        if week in new.weeks:
            findings += outages.check_match_rate(
                week, funnel, _has_new_timetable(feeds, week), run.config.quality
            )
        outages.apply_findings(findings, TRAJECTORIES, agency, run.config.quality, publication, warned[week])


def check_shingle_weeks(
    run: Run, agency: Agency, weeks: list[str], publication: Publication, *, shingle_days: pa.Table
) -> None:
    """Check new weeks of shingles for stale weather, stale road speeds and drift."""
    earlier = {before for week in weeks for before in outages.list_weeks_before(week)} - set(weeks)
    known = pd.concat([_read_weeks(run, agency, SHINGLE_DAYS, earlier), shingle_days.to_pandas()])
    for week in weeks:
        findings = outages.check_shingles(week, known, agency, run.config.quality)
        outages.apply_findings(findings, SHINGLES, agency, run.config.quality, publication)


def _find_archive_span(run: Run, agency: Agency, new: MatchedWeeks, weeks: set[str]) -> tuple[date, date]:
    """Find the first and last day with trajectories, given the weeks with any. Days between must be whole.

    So must weeks that were asked for by name: the span then reaches past them, or up to yesterday.
    """
    ends = {min(weeks), max(weeks)} - set(new.weeks) if weeks else ()
    of_agency = pc.field("agency_id") == agency.id
    sources = (run.lake.dataset(TRAJECTORIES, ends), new.trajectories)
    days = [day for s in sources for day in s.to_table(["service_date"], of_agency)[0].unique().to_pylist()]
    if not days:
        return date.max, date.min
    after_named = monday_of(shift_week(run.weeks.last, 1)) if run.weeks else date.min
    return min(days), max(*days, min(after_named, datetime.now(UTC).date() - timedelta(days=1)))


def _read_warnings(run: Run, agency: Agency, new: MatchedWeeks) -> defaultdict[str, set[str]]:
    """Read the statements that each week was let through with. Those stand until it is built again."""
    failed = (pc.field("table_name") == TRAJECTORIES.name) & ~pc.field("passed")
    warned = defaultdict(set)
    for check in run.lake.read(QUALITY_CHECKS, where=failed).to_pylist():
        if check["agency_id"] in (agency.id, None) and check["week"] not in new.weeks:
            warned[check["week"]].add(check["statement"])
    return warned


def _list_forgotten_weeks(run: Run, agency: Agency) -> set[str]:
    """List the weeks that `bustr forget` took buses out of. One that it emptied is no outage."""
    of_buses = (pc.field("agency_id") == agency.id) & pc.field("input").isin(["pings", "stop_visits"])
    rows = run.lake.read(LEDGER, where=of_buses & (pc.field("forgotten_ns") > 0))
    days = pc.list_flatten(rows.filter(rows["is_forgotten"])["service_dates"]).unique().to_pylist()
    return {*pc.list_flatten(rows["forgotten_weeks"]).to_pylist(), *map(week_of, days)}


def _choose_weeks(
    run: Run, span: tuple[date, date], with_data: set[str], rebuilt: list[str], warned: Collection[str]
) -> list[str]:
    """Choose the rebuilt weeks, the empty ones that have no warning yet, and the stored ones next to either.

    Those last may have been checked as the archive's first or last, where missing days are no outage.
    """
    spanned = DateRange(*span).weeks if span[0] <= span[1] else ()
    asked = [week for week in spanned if run.weeks is None or week in run.weeks]
    changed = {*rebuilt, *(week for week in asked if week not in with_data and week not in warned)}
    in_order = sorted(changed | with_data.intersection(asked))
    neighbours = {week for pair in pairwise(in_order) if changed.intersection(pair) for week in pair}
    return sorted(changed | neighbours)


def _check_departures(
    run: Run, week: str, seen: pd.DataFrame, due: Mapping[date, pd.DataFrame], span: tuple[date, date]
) -> Iterator[outages.Finding]:
    counts = seen.groupby(["week", "service_date", "route_id"]).size().rename("trajectories").reset_index()
    routes = [(day, route) for day, trips in due.items() for route in trips.route_id.unique()]
    scheduled = pd.DataFrame(routes, columns=["service_date", "route_id"])
    yield from outages.check_trajectories(week, counts, scheduled, span, run.config.quality)
    yield from check_days(week, seen, due, span, run.config.quality)


def _read_all_departures(
    run: Run, agency: Agency, stored: set[str], new: MatchedWeeks, timezone: str
) -> pd.DataFrame:
    sources = [(run.lake.dataset(TRAJECTORIES, stored), run.lake.dataset(STOP_VISITS, stored))]
    sources.append((new.trajectories, new.stop_visits))
    return pd.concat([read_departures(*each, agency.id, timezone) for each in sources], ignore_index=True)


def _list_usual(seen: pd.DataFrame, day: date) -> pd.DataFrame:
    """Stand in for the timetable of an agency that has none: what it ran on that day of the week."""
    same_weekday = [day - timedelta(weeks=back) for back in range(outages.USUAL_WEEKS + 1)]
    return seen[seen.service_date.isin(same_weekday)].assign(is_timed=False)


def _has_new_timetable(feeds: Iterable[Feed], week: str) -> bool:
    return any(feed.has_timetable and week_of(feed.start_date) == week for feed in feeds)


def _read_weeks(run: Run, agency: Agency, table: Table, weeks: Iterable[str] | None) -> pd.DataFrame:
    return run.lake.read(table, weeks, where=pc.field("agency_id") == agency.id).to_pandas()
