"""Run the outage checks on the weeks that a stage has built, beside the stored weeks before them."""

from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from expectations import outages
from expectations.gate import Publication
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.shingles import SHINGLE_DAYS, SHINGLES
from schemas.tables.timetable import FEEDS, SERVICE_DATES, TRIPS
from schemas.weeks import DateRange, WeekRange, week_of

COUNTED_BY = ["week", "service_date", "route_id"]


def check_matched_weeks(
    run: Run,
    agency: Agency,
    weeks: list[str],
    publication: Publication,
    *,
    trajectory_counts: pa.Table,
    funnel: pa.Table,
) -> None:
    """Check newly matched weeks for missing days, quiet routes and a fall in the match rate.

    `trajectory_counts` has the columns `COUNTED_BY` and `trajectories`. `funnel` is the match stage's.
    """
    rules = run.config.quality
    earlier = _read_earlier_weeks(run, agency, TRAJECTORIES, weeks)
    earlier_counts = earlier.groupby(COUNTED_BY).size().rename("trajectories").reset_index()
    counts = pd.concat([earlier_counts, trajectory_counts.to_pandas()])
    earlier_funnel = _read_earlier_weeks(run, agency, FUNNEL, weeks)
    outcomes = pd.concat([earlier_funnel, funnel.to_pandas()], ignore_index=True)
    outcomes = outcomes[outcomes.stage == "match"]
    days = DateRange.of_weeks(WeekRange(weeks[0], weeks[-1]))
    # A week that was asked for by name should be whole. Otherwise the data may simply end within it.
    until = days.last if run.weeks else max(counts.service_date, default=date.min)
    feeds = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).to_pandas()
    scheduled = _read_scheduled_routes(run, agency, feeds, days)
    for week in weeks:
        new_timetable = week in map(week_of, feeds.start_date)
        findings = [
            *outages.check_trajectories(week, counts, scheduled, until, rules),
            *outages.check_match_rate(week, outcomes, new_timetable, rules),
        ]
        outages.apply_findings(findings, TRAJECTORIES, agency, rules, publication)


def check_shingle_weeks(
    run: Run, agency: Agency, weeks: list[str], publication: Publication, *, shingle_days: pa.Table
) -> None:
    """Check new weeks of shingles for stale weather, stale road speeds and drift."""
    known = pd.concat([_read_earlier_weeks(run, agency, SHINGLE_DAYS, weeks), shingle_days.to_pandas()])
    for week in weeks:
        findings = outages.check_shingles(week, known, agency, run.config.quality)
        outages.apply_findings(findings, SHINGLES, agency, run.config.quality, publication)


def _read_earlier_weeks(run: Run, agency: Agency, table: Table, weeks: list[str]) -> pd.DataFrame:
    earlier = {before for week in weeks for before in outages.list_weeks_before(week)} - set(weeks)
    return run.lake.read(table, earlier, where=pc.field("agency_id") == agency.id).to_pandas()


def _read_scheduled_routes(run: Run, agency: Agency, feeds: pd.DataFrame, days: DateRange) -> pd.DataFrame:
    """Pair each date with the routes that have service on it, in the GTFS version in force."""
    of_agency = pc.field("agency_id") == agency.id
    dates = run.lake.read(SERVICE_DATES, where=of_agency & days.covers()).to_pandas()
    dates = dates.merge(feeds, on="feed_id")
    dates = dates[dates.precedence == dates.groupby("service_date").precedence.transform("max")]
    routes = run.lake.read(TRIPS, columns=["feed_id", "service_id", "route_id"], where=of_agency)
    scheduled = dates.merge(routes.to_pandas().drop_duplicates(), on=["feed_id", "service_id"])
    return scheduled[["service_date", "route_id"]]
