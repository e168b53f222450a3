"""Gather the summaries that the outage checks compare: the weeks in hand, and the stored ones before them."""

from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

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

_RUNS_BY = ["week", "service_date", "route_id"]


def check_movement(
    run: Run,
    agency: Agency,
    weeks: list[str],
    trajectories: DataFrame,
    funnel: pa.Table,
    publication: Publication,
) -> None:
    rules = run.config.quality
    before = _earlier(run, agency, TRAJECTORIES, weeks).groupby(_RUNS_BY).size().rename("runs").reset_index()
    runs = pd.concat(
        [before, trajectories.groupBy(_RUNS_BY).agg(F.count("*").alias("runs")).toArrow().to_pandas()]
    )
    outcomes = pd.concat([_earlier(run, agency, FUNNEL, weeks), funnel.to_pandas()], ignore_index=True)
    outcomes = outcomes[outcomes.stage == "match"]
    days = DateRange.of_weeks(WeekRange(weeks[0], weeks[-1]))
    # A week that was asked for by name should be whole. Otherwise the data may simply end within it.
    until = days.last if run.weeks else max(runs.service_date, default=date.min)
    feeds = run.lake.read(FEEDS, where=pc.field("agency_id") == agency.id).to_pandas()
    scheduled = _scheduled(run, agency, feeds, days)
    for week in weeks:
        new_timetable = week in map(week_of, feeds.start_date)
        findings = [
            *outages.check_runs(week, runs, scheduled, until, rules),
            *outages.check_match_rate(week, outcomes, new_timetable, rules),
        ]
        outages.apply(findings, TRAJECTORIES, agency, rules, publication)


def check_shingles(
    run: Run, agency: Agency, weeks: list[str], days: pa.Table, publication: Publication
) -> None:
    known = pd.concat([_earlier(run, agency, SHINGLE_DAYS, weeks), days.to_pandas()])
    for week in weeks:
        findings = outages.check_shingles(week, known, agency, run.config.quality)
        outages.apply(findings, SHINGLES, agency, run.config.quality, publication)


def _earlier(run: Run, agency: Agency, table: Table, weeks: list[str]) -> pd.DataFrame:
    earlier = {before for week in weeks for before in outages.weeks_before(week)} - set(weeks)
    return run.lake.read(table, earlier, where=pc.field("agency_id") == agency.id).to_pandas()


def _scheduled(run: Run, agency: Agency, feeds: pd.DataFrame, days: DateRange) -> pd.DataFrame:
    """The routes that run on each date, by the version in force."""
    of_agency = pc.field("agency_id") == agency.id
    dates = (
        run.lake.read(SERVICE_DATES, where=of_agency & days.covers()).to_pandas().merge(feeds, on="feed_id")
    )
    dates = dates[dates.precedence == dates.groupby("service_date").precedence.transform("max")]
    routes = run.lake.read(TRIPS, columns=["feed_id", "service_id", "route_id"], where=of_agency)
    return dates.merge(routes.to_pandas().drop_duplicates(), on=["feed_id", "service_id"])[
        ["service_date", "route_id"]
    ]
