"""Match pings and reported stop visits to patterns, and derive stop visits and traversals."""

import logging
from datetime import UTC, date, datetime, time, timedelta
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from expectations.gate import Publication
from jobs.builds import around, building, built, stale_weeks
from jobs.frames import add_frame, add_harvest, read_frame
from jobs.funnel import total_funnel
from jobs.headways import headways
from jobs.health import check_movement
from jobs.session import spark_session
from jobs.staging import Staging
from jobs.tasks import SHUFFLED_ROWS_PER_TASK, Harvest, task_count
from jobs.workers import MatchWork
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.ids import content_id
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, SEGMENT_DAYS, STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.weeks import monday_of, shift_week

log = logging.getLogger(__name__)

_OUTPUTS = (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS, LINK_TIMES)


def match_movement(
    run: Run, agency: Agency, networks: list[tuple[date, date, str]], publication: Publication
) -> None:
    """Rebuild the weeks whose reports, network or rules have changed."""
    table = PINGS if agency.avl else REPORTED_VISITS
    reports = built(run.lake, agency.id, table)
    # A trip's service date may be the day before or after that of its pings.
    reach = 1 if table is PINGS else 0
    fingerprints = {
        day: content_id(
            around(reports, day, reach, reach),
            [network for first, last, network in networks if first <= day <= last][-1:],
            run.config.matching.model_dump_json(),
        )
        for day in reports
    }
    weeks = stale_weeks(run, agency.id, TRAJECTORIES, fingerprints)
    if not weeks:
        log.info("  %s: up to date", TRAJECTORIES.name)
        return

    work = MatchWork(run.lake, agency.id, weeks, run.config.matching, table is PINGS)
    staging = Staging.of(run)
    harvest = Harvest(_by_vehicle(run, agency, table, weeks, work), work, staging)
    funnel = total_funnel(harvest.collect(FUNNEL))
    _refuse_if_nothing_matched(agency, funnel)
    check_movement(run, agency, weeks, harvest[TRAJECTORIES], funnel, publication)
    scope = {"week": weeks, "agency_id": [agency.id]}
    with building(publication, agency.id, TRAJECTORIES, weeks, fingerprints):
        for output in _OUTPUTS:
            add_harvest(publication, output, harvest, scope)
        add_frame(publication, SEGMENT_DAYS, _sum_by_day(harvest[TRAVERSALS]), scope, staging)
        add_frame(publication, HEADWAYS, headways(harvest[STOP_VISITS]), scope, staging)
        add_harvest(publication, REJECTED_ROWS, harvest, {**scope, "stage": ["match"]})
        publication.add(FUNNEL, funnel, {**scope, "stage": ["match"]})


def _by_vehicle(run: Run, agency: Agency, table: Table, weeks: list[str], work: MatchWork) -> DataFrame:
    rows = run.lake.dataset(table, weeks).count_rows()
    spark = spark_session(run, rows)
    near = sorted({shift_week(week, by) for week in weeks for by in (-1, 0, 1)}) if table is PINGS else weeks
    reports = read_frame(spark, run.lake, table, {"week": near, "agency_id": [agency.id]})
    if table is PINGS:
        reports = reports.where(reduce(Column.__or__, map(_within_reach_of, weeks)))
    tasks = task_count(spark, rows, SHUFFLED_ROWS_PER_TASK)
    return reports.repartition(tasks, *work.group).sortWithinPartitions(*table.key[1:])


def _within_reach_of(week: str) -> Column:
    """A day either side of the week holds every trip that crosses its ends, in any time zone."""
    monday = datetime.combine(monday_of(week), time(), UTC)
    return F.col("event_time").between(monday - timedelta(days=1), monday + timedelta(days=8))


def _sum_by_day(traversals: DataFrame) -> DataFrame:
    def total(name: str) -> Column:
        # Whole thousandths add up the same in any order, which floats do not.
        return (F.sum((F.col(name).cast("double") * 1000).cast("long")) / 1000).alias(name)

    days = traversals.groupBy("agency_id", "week", "service_date", "segment_id")
    return days.agg(F.count("*").alias("traversals"), total("duration_s"), total("length_m"))


def _refuse_if_nothing_matched(agency: Agency, funnel: pa.Table) -> None:
    if len(funnel) and not pc.any(pc.equal(funnel["outcome"], "kept")).as_py():
        worst = funnel.sort_by([("rows", "descending")]).to_pylist()[0]
        raise NotEnoughDataError(
            f"None of agency {agency.id}'s {worst['input']} fit its timetable; "
            f"the commonest reason is {worst['outcome']}",
            "`bustr check` compares their dates, routes and places with the GTFS.",
        )
