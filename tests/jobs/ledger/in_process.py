"""Run the real stages in this process: Arrow sorts in place of Spark, and no suite is run.

The ledger, the readers, the executors' functions, the staging and Delta are all the real ones.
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
from jobs.spark import reading
from jobs.spark.executors.ingest import RANK, with_rank
from jobs.spark.staged_output import StagedOutput
from jobs.spark.staging import Staging
from schemas.lake import Lake
from schemas.tables.audit import REJECTED_ROWS

_BATCH_ROWS = 100  # so that equal keys straddle batches


def leave_out_spark(monkeypatch):
    monkeypatch.setattr(reading, "read_inputs", _read_inputs)
    monkeypatch.setattr(reading, "sift_rows", _sift_rows)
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
    """Run one task. Its work is pickled first, as it is on its way to an executor."""
    return StagedOutput(None, staging, list(staging.write(pickle.loads(pickle.dumps(work))(given))))


def _read_inputs(run, reader, inputs):
    return _stage(Staging.of(run), reader, pickle.loads(pickle.dumps(inputs)))


def _sift_rows(run, sifter, staged, weeks):
    def gather(table, outputs):
        parts = [with_rank(table).empty(), *(output.collect(with_rank(table)) for output in outputs)]
        return pa.concat_tables(parts).filter(pc.field("week").isin(weeks))

    table = sifter.kind.table
    order = [*((name, "ascending") for name in table.key), (RANK.name, "descending")]
    rows = gather(table, staged).sort_by(order + [(name, "ascending") for name in table.names])
    kept = _stage(Staging.of(run), sifter.dedupe, _cut(rows))
    return kept, _stage(Staging.of(run), sifter.count_rejected, _cut(gather(REJECTED_ROWS, [*staged, kept])))


def _cut(rows):
    return filter(len, rows.combine_chunks().to_batches(_BATCH_ROWS))
