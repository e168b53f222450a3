"""Run the real stages in this process: Arrow sorts in place of Spark, and no suite is run.

The ledger, the readers, the executors' functions, the staging and Delta are all the real ones. Of the two
tables that Spark SQL makes, `segment_days` is summed by Arrow and `headways` stays empty.
"""

import pickle
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from expectations.gate import Publication
from jobs import features, match
from jobs.spark import matching, publishing, reading
from jobs.spark.executors.ingest import RANK, with_rank
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from schemas.lake import Lake
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.links import HEADWAYS
from schemas.weeks import shift_week
from tests.city import sum_by_day

_BATCH_ROWS = 100  # so that equal keys straddle batches


def leave_out_spark(monkeypatch):
    monkeypatch.setattr(reading, "read_inputs", _read_inputs)
    monkeypatch.setattr(reading, "sift_rows", _sift_rows)
    monkeypatch.setattr(matching, "_read_by_bus", _read_by_bus)
    monkeypatch.setattr(match, "sum_traversals_by_day", sum_by_day)
    monkeypatch.setattr(match, "compute_headways", lambda visits: HEADWAYS.empty())
    monkeypatch.setattr(features, "get_spark", lambda run, rows: None)
    monkeypatch.setattr(features, "count_tasks", lambda spark, size, size_per_task: 1)
    for module in (matching, publishing):
        monkeypatch.setattr(
            module, "run_on_batches", lambda rows, work, staging: _stage(staging, work, _cut(rows))
        )
    for module in (matching, features):
        monkeypatch.setattr(module, "run_on_items", _run_on_items)
    monkeypatch.setattr(StagedOutput, "read_frame", StagedOutput.collect)
    monkeypatch.setattr(Publication, "audit", lambda *arguments, **options: None)


def save_time(monkeypatch):
    """For a long run: read each version of a Delta log once, and write no status page."""

    @lru_cache(200)
    def open_version(root, table, log):
        return open_table(Lake(root), table)

    def open_again(lake, table):
        log = Path(lake.uri(table), "_delta_log")
        if lake.versions or not log.exists():
            return open_table(lake, table) if lake.versions else None
        return open_version(lake.root, table, frozenset(log.iterdir()))

    open_table = Lake.open
    monkeypatch.setattr(Lake, "open", open_again)
    monkeypatch.setattr("bustr.operations.maintenance.publish_status", lambda run: None)


class Crash(BaseException):
    """Stands for a kill, so nothing catches it."""


@contextmanager
def crash_at(number):
    """Within the block, crash in place of the Delta commit with this number, counting from 1."""
    commit, numbers = Lake.commit, count(1)

    def commit_or_crash(*arguments):
        if next(numbers) == number:
            raise Crash
        commit(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Lake, "commit", commit_or_crash)
        yield


def _stage(staging, work, given):
    return StagedOutput(None, staging, list(staging.write(work(given))))


def _send(value):
    """Pickle a value, as it is on its way to an executor."""
    return pickle.loads(pickle.dumps(value))


def _run_on_items(spark, items, work, staging, tasks):
    return _stage(staging, lambda items: (rows for item in items for rows in work(item)), items)


def _read_by_bus(run, work):
    weeks = {shift_week(week, by) for week in work.weeks for by in (-1, 0, 1)}
    return run.lake.read(work.source, weeks).sort_by([(name, "ascending") for name in work.source.key])


def _read_inputs(run, reader, inputs):
    return _stage(Staging.of(run), _send(reader), _send(inputs))


def _sift_rows(run, sifter, staged, weeks):
    def gather(table, outputs):
        parts = [with_rank(table).empty(), *(output.collect(with_rank(table)) for output in outputs)]
        return pa.concat_tables(parts).filter(pc.field("week").isin(weeks))

    table = sifter.kind.table
    order = [*((name, "ascending") for name in table.key), (RANK.name, "descending")]
    rows = gather(table, staged).sort_by(order + [(name, "ascending") for name in table.names])
    kept = _stage(Staging.of(run), _send(sifter).dedupe, _cut(rows))
    return kept, _stage(Staging.of(run), sifter.count_rejected, _cut(gather(REJECTED_ROWS, [*staged, kept])))


def _cut(rows):
    return filter(len, rows.combine_chunks().to_batches(_BATCH_ROWS))
