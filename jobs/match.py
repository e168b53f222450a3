"""The match stage: lay patterns on shared segments, then place each bus on the pattern that it drove."""

import logging
from datetime import UTC, datetime, time, timedelta
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from expectations.gate import Publication
from expectations.week_checks import MatchedWeeks, check_matched_weeks
from jobs.agencies import publish_each_agency
from jobs.ledger.builds import find_stale_weeks, record_build
from jobs.ledger.fingerprints import fingerprint_trajectories
from jobs.ledger.networks import NetworkVersion
from jobs.ledger.shrinking import refuse_shrinking
from jobs.network import publish_network
from jobs.spark.aggregates import compute_headways, sum_traversals_by_day
from jobs.spark.executors.funnel import sum_funnel
from jobs.spark.executors.match import MatchWork
from jobs.spark.publishing import add_frame, add_staged, read_frame
from jobs.spark.session import get_spark
from jobs.spark.staging import Staging
from jobs.spark.tasks import SHUFFLED_ROWS_PER_TASK, count_tasks, run_on_batches
from schemas.config.agency import Agency
from schemas.errors import NotEnoughDataError
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, SEGMENT_DAYS, STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.weeks import monday_of, shift_week

log = logging.getLogger(__name__)


def match(run: Run) -> None:
    """Build every agency's network, and match its pings or reported stop visits to it."""
    publish_each_agency(run, "match", match_agency)


def match_agency(run: Run, agency: Agency, publication: Publication) -> None:
    """Bring one agency's network up to date, and then its trajectories."""
    networks = publish_network(run, agency)
    match_buses(run, agency, networks, publication)


def match_buses(run: Run, agency: Agency, networks: list[NetworkVersion], publication: Publication) -> None:
    """Rebuild the weeks whose observations, network or settings have changed.

    Reads `pings`, or `reported_visits` for an agency without positions. Writes `trajectories`,
    `matched_pings`, `stop_visits`, `traversals`, `link_times`, `segment_days` and `headways`, with their
    `rejected_rows` and `funnel`.
    """
    source = PINGS if agency.avl else REPORTED_VISITS
    fingerprints = fingerprint_trajectories(run, agency, source, networks)
    weeks = find_stale_weeks(run, agency.id, TRAJECTORIES, fingerprints)
    if not weeks:
        check_matched_weeks(run, agency, publication, MatchedWeeks())
        return

    staging = Staging.of(run)
    work = MatchWork(run.lake, agency.id, weeks, run.config.matching, has_pings=source is PINGS)
    matched = run_on_batches(_read_by_bus(run, source, work), work, staging)

    funnel = sum_funnel(matched.collect(FUNNEL))
    _refuse_if_nothing_matched(agency, funnel)
    refuse_shrinking(run, agency.id, TRAJECTORIES, weeks, funnel, stage="match")
    new = MatchedWeeks(weeks, matched.dataset(TRAJECTORIES), matched.dataset(STOP_VISITS), funnel)
    check_matched_weeks(run, agency, publication, new)

    scope = {"week": weeks, "agency_id": [agency.id]}
    audit_scope = {**scope, "stage": ["match"]}
    with record_build(publication, agency.id, TRAJECTORIES, weeks, fingerprints):
        for table in (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, TRAVERSALS, LINK_TIMES):
            add_staged(publication, table, matched, scope)
        segment_days = sum_traversals_by_day(matched.read_frame(TRAVERSALS))
        add_frame(publication, SEGMENT_DAYS, segment_days, scope, staging)
        add_frame(publication, HEADWAYS, compute_headways(matched.read_frame(STOP_VISITS)), scope, staging)
        add_staged(publication, REJECTED_ROWS, matched, audit_scope)
        publication.add(FUNNEL, funnel, audit_scope)


def _read_by_bus(run: Run, source: Table, work: MatchWork) -> DataFrame:
    """Read the rows to match, so that one task gets all of a bus's rows, in order."""
    row_count = run.lake.dataset(source, work.weeks).count_rows()
    spark = get_spark(run, row_count)
    if source is PINGS:
        weeks = sorted({shift_week(week, by) for week in work.weeks for by in (-1, 0, 1)})
        rows = read_frame(spark, run.lake, source, {"week": weeks, "agency_id": [work.agency_id]})
        rows = rows.where(reduce(Column.__or__, map(_is_within_a_day_of, work.weeks)))
    else:
        rows = read_frame(spark, run.lake, source, {"week": work.weeks, "agency_id": [work.agency_id]})
    tasks = count_tasks(spark, row_count, SHUFFLED_ROWS_PER_TASK)
    return rows.repartition(tasks, *work.group_columns).sortWithinPartitions(*source.key[1:])


def _is_within_a_day_of(week: str) -> Column:
    """A day either side of the week holds every trajectory that crosses its ends, in any time zone."""
    monday = datetime.combine(monday_of(week), time(), UTC)
    return F.col("event_time").between(monday - timedelta(days=1), monday + timedelta(days=8))


def _refuse_if_nothing_matched(agency: Agency, funnel: pa.Table) -> None:
    if len(funnel) and not pc.any(pc.equal(funnel["outcome"], "kept")).as_py():
        worst = funnel.sort_by([("rows", "descending")]).to_pylist()[0]
        raise NotEnoughDataError(
            f"None of agency {agency.id}'s {worst['input']} fit its timetable; "
            f"the commonest reason is {worst['outcome']}",
            "`bustr check` compares their dates, routes and places with the GTFS.",
        )
