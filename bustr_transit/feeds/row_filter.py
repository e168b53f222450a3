"""Splitting a batch into the rows to keep and the rows to set aside, so that every row is accounted for."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.tabular import BATCH_ROWS
from bustr_transit.rejections import build_rejected_rows
from schemas.table import INSTANT, Rows
from schemas.weeks import service_dates_of, weeks_of

# Enough of a broken line to find it by.
_RECORD_CHARS = 2000


def find_weeks(instants: pa.Array, timezone: str) -> pa.Array:
    """Return the week of each instant's service day; null for null."""
    return weeks_of(service_dates_of(instants, timezone))


def find_week(epoch_s: float, timezone: str) -> str:
    """Return the week of one instant's service day."""
    return find_weeks(pa.array([int(epoch_s * 1e6)], INSTANT), timezone)[0].as_py()


def filter_rows(
    batch: SourceBatch, rows: pa.Table, faults: Mapping[str, Any], input_name: str, weeks: pa.Array | str
) -> tuple[pa.Table, pa.Table]:
    """Split `rows`, which line up with the batch's, into those to keep and rows of `rejected_rows`.

    `faults` has a mask for each reason, null counting as false; a row takes the first that it meets. The
    batch's malformed lines are rejected too. A row with no week takes its neighbours', else that of the
    file's last change.
    """
    reasons = np.full(rows.num_rows, -1)
    for at, mask in reversed(list(enumerate(faults.values()))):
        reasons[mask if isinstance(mask, np.ndarray) else np.asarray(mask.fill_null(False))] = at
    faulty = np.flatnonzero(reasons >= 0)
    last_week = weeks if isinstance(weeks, str) else _find_last_week(batch, weeks)
    shared = {"agency_id": batch.agency.id, "stage": "ingest", "input": input_name}
    lines = pa.table({"line": pa.array([line[:_RECORD_CHARS] for line in batch.malformed], pa.string())})
    malformed = build_rejected_rows(
        lines, week=last_week, reason="malformed_row", source=batch.source, **shared
    )
    if not faulty.size:
        return rows, malformed
    if not isinstance(weeks, str):
        weeks = pc.fill_null_backward(pc.fill_null_forward(weeks)).take(faulty).fill_null(last_week)
    rejected = build_rejected_rows(
        _cast_to_text(batch.rows.take(faulty)),
        week=weeks,
        reason=pa.array(list(faults)).take(reasons[faulty]),
        source=rows["source"].take(faulty) if "source" in rows.column_names else batch.source,
        **shared,
    )
    return rows.filter(reasons < 0), pa.concat_tables([rejected, malformed])


def rebatch(parts: Iterable[Rows]) -> Iterator[Rows]:
    """Join small parts into batches of about `BATCH_ROWS`."""
    waiting: list[Rows] = []
    count = 0
    for part in parts:
        waiting.append(part)
        count += sum(rows.num_rows for rows in part.values())
        if count >= BATCH_ROWS // 2:
            yield _join(waiting)
            waiting, count = [], 0
    if waiting:
        yield _join(waiting)


def _join(parts: list[Rows]) -> Rows:
    tables = dict.fromkeys(table for part in parts for table in part)
    return {
        table: pa.concat_tables(part[table] for part in parts if table in part).combine_chunks()
        for table in tables
    }


def _find_last_week(batch: SourceBatch, weeks: pa.Array) -> str:
    if len(known := weeks.drop_null()):
        batch.inferred["week"] = known[-1].as_py()
    return batch.inferred.get("week") or find_week(batch.modified_s, "UTC")


def _cast_to_text(rows: pa.Table) -> pa.Table:
    """Cast every column to text, since typed ones may hold what JSON cannot, such as raw bytes."""
    columns = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        try:
            columns[name] = column.cast(pa.string())
        except pa.ArrowException:
            columns[name] = pa.repeat(f"<{column.type}>", len(column))
    return pa.table(columns)
