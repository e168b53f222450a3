"""The three Spark jobs that match buses: claim trips bus by bus, settle the claims, and build the rows.

A task holds whole buses, but a trip must go to one bus of the whole fleet. So only the claims, a few for each
trajectory, are brought together. The observations wait in staged files, already sorted, and are not shuffled
again.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta
from functools import partial, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bustr_transit.matching.claim_rows import TRIP_CLAIMS
from jobs.spark.executors.match import MatchWork, settle_week
from jobs.spark.publishing import read_frame
from jobs.spark.session import get_spark
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from jobs.spark.tasks import SHUFFLED_ROWS_PER_TASK, count_tasks, run_on_batches, run_on_items
from schemas.run import Run
from schemas.weeks import monday_of, shift_week


def match_fleet(run: Run, works: Sequence[MatchWork]) -> StagedOutput:
    """Match the observations of each kind of work against one set of trips, and stage the results."""
    staging = Staging.of(run)
    outputs = [run_on_batches(_read_by_bus(run, work), work.claim, staging) for work in works]
    spark = outputs[0].spark
    claimed = StagedOutput(spark, staging, [file for output in outputs for file in output.files])

    weeks = sorted({file.week for name, file in claimed.files if name == TRIP_CLAIMS.name and file.week})
    settle = partial(settle_week, claimed.dataset(TRIP_CLAIMS))
    granted = run_on_items(spark, weeks, settle, staging, len(weeks)).dataset(TRIP_CLAIMS)

    shares = [
        partial(work.match, fragment, granted)
        for work in works
        for fragment in claimed.dataset(work.sorted_table).get_fragments()
    ]
    return run_on_items(spark, shares, lambda share: share(), staging, len(shares))


def _read_by_bus(run: Run, work: MatchWork) -> DataFrame:
    """Read the rows to match, so that one task gets all of a bus's rows, in order."""
    row_count = run.lake.dataset(work.source, work.weeks).count_rows()
    spark = get_spark(run, row_count)
    shifts = (-1, 0, 1) if work.has_pings else (0,)
    weeks = sorted({shift_week(week, by) for week in work.weeks for by in shifts})
    rows = read_frame(spark, run.lake, work.source, {"week": weeks, "agency_id": [work.agency_id]})
    if work.has_pings:
        rows = rows.where(reduce(Column.__or__, map(_is_within_reach_of, work.weeks)))
    else:
        rows = rows.where(F.col("service_date").isin(sorted(work.visit_days)))
    tasks = count_tasks(spark, row_count, SHUFFLED_ROWS_PER_TASK)
    return rows.repartition(tasks, *work.group_columns).sortWithinPartitions(*work.source.key[1:])


def _is_within_reach_of(week: str) -> Column:
    """Select the week's pings, and those of the service date on either side, in any time zone.

    Those dates' trips may run into the week, and are settled among all the trips of their date.
    """
    monday, reach = datetime.combine(monday_of(week), time(), UTC), timedelta(hours=40)
    return F.col("event_time").between(monday - reach, monday + timedelta(days=7) + reach)
