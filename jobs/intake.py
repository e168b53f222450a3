"""What executors run during ingest. This module stays clear of the gate, which is slow to import."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.rejections import rejections
from jobs.funnel import count_outcomes
from schemas.table import Rows, Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS, SOURCE_FILES
from schemas.weeks import days_of, service_dates_of


def days_touched(rows: Rows, timezone: str) -> pa.Table:
    """The files and days in a reader's batch, as rows of `source_files` with the rest left blank."""
    touched = [SOURCE_FILES.empty()]
    for table, part in rows.items():
        if not table.is_weekly or not len(part):
            continue
        if table is REJECTED_ROWS:  # these have only a week; its middle is no other week's neighbour
            part = part.group_by(["source", "week"]).aggregate([])
            days = pa.array([days_of(week)[3] for week in part["week"].to_pylist()])
        else:
            days = (
                part["service_date"]
                if "service_date" in table.names
                else service_dates_of(part["event_time"], timezone)
            )
        pairs = pa.table({"source": part["source"], "day": days}).group_by(["source", "day"]).aggregate([])
        touched.append(
            SOURCE_FILES.build(
                agency_id="", input="", signature="", source=pairs["source"], service_date=pairs["day"]
            )
        )
    return pa.concat_tables(touched)


def keep_first(table: Table, kind: str, batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
    """Of sorted rows that share their key, the first is kept and the others are rejected."""
    last_key = None
    for batch in batches:
        rows = table.conform(pa.table(batch))
        keys = rows.select(table.key)
        differs = np.any([pc.not_equal(key[1:], key[:-1]).fill_null(True) for key in keys.columns], axis=0)
        is_first = np.r_[keys[:1].to_pylist() != last_key, differs]
        last_key = keys[-1:].to_pylist()
        kept, repeated = rows.filter(is_first), rows.filter(~is_first)
        shared = {name: repeated[name] for name in ("agency_id", "week", "source")}
        labels = {"stage": "ingest", "input": kind}
        yield {
            table: kept,
            REJECTED_ROWS: rejections(
                repeated.drop_columns(list(shared)), reason="duplicate", **shared, **labels
            ),
            FUNNEL: count_outcomes(kept["week"], "kept", agency_id=kept["agency_id"], **labels),
        }


def count_rejected(batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
    for rows in map(pa.table, batches):
        labels = {name: rows[name] for name in ("agency_id", "stage", "input")}
        yield {REJECTED_ROWS: rows, FUNNEL: count_outcomes(rows["week"], rows["reason"], **labels)}
