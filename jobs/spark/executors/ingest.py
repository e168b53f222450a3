"""What executors run for the ingest stage: read files, drop duplicates, and count what became of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.files import SourceFile
from bustr_transit.rejections import build_rejected_rows
from jobs.spark.executors.funnel import count_outcomes
from schemas.config.agency import Agency
from schemas.table import Rows, Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS, SOURCE_FILES
from schemas.weeks import days_of, service_dates_of


@dataclass(frozen=True)
class InputKind:
    """One kind of observation that an agency may have, and how to read its files."""

    name: str  # as the `input` column of `funnel` and `rejected_rows` has it
    setting: str  # the key of `[[agency]]` that locates the files
    read: Callable[[Sequence[SourceFile], Agency, str], Iterator[Rows]]  # the last argument is a time zone
    table: Table  # where its rows go, by week
    undated_tables: tuple[Table, ...] = ()  # where its rows that have no date go


@dataclass(frozen=True)
class FileReader:
    """Reads an agency's files of one kind into that kind's tables, `rejected_rows` and `source_files`."""

    kind: InputKind
    agency: Agency
    timezone: str  # the timetable's

    def __call__(self, files: Sequence[SourceFile]) -> Iterator[Rows]:
        for rows in self.kind.read(files, self.agency, self.timezone):
            yield rows | {SOURCE_FILES: _list_file_days(rows, self.timezone)}


def _list_file_days(rows: Rows, timezone: str) -> pa.Table:
    """List the days that each file has rows for, as rows of `source_files` with the other columns blank."""
    file_days = [SOURCE_FILES.empty()]
    for table, part in rows.items():
        if not table.is_weekly or not len(part):
            continue
        if table is REJECTED_ROWS:
            # A rejected row has a week but no day. Thursday stands in: it is not next to another week,
            # whose matching would otherwise count as out of date.
            part = part.group_by(["source", "week"]).aggregate([])
            days = pa.array([days_of(week)[3] for week in part["week"].to_pylist()])
        elif "service_date" in table.names:
            days = part["service_date"]
        else:
            days = service_dates_of(part["event_time"], timezone)
        pairs = pa.table({"source": part["source"], "day": days}).group_by(["source", "day"]).aggregate([])
        file_days.append(
            SOURCE_FILES.build(
                agency_id="", input="", signature="", source=pairs["source"], service_date=pairs["day"]
            )
        )
    return pa.concat_tables(file_days)


def dedupe(table: Table, kind: str, batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
    """Keep the first of each set of rows that share a key, and reject the others as duplicates.

    Takes rows of `table` that are sorted by its key. Yields rows of `table`, `rejected_rows`, and `funnel`
    for those that were kept.
    """
    last_key = None  # of the batch before, since equal keys may straddle two batches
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
            REJECTED_ROWS: build_rejected_rows(
                repeated.drop_columns(list(shared)), reason="duplicate", **shared, **labels
            ),
            FUNNEL: count_outcomes(kept["week"], "kept", agency_id=kept["agency_id"], **labels),
        }


def count_rejected(batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
    """Pass rows of `rejected_rows` through, with their counts by reason as rows of `funnel`."""
    for rows in map(pa.table, batches):
        labels = {name: rows[name] for name in ("agency_id", "stage", "input")}
        yield {REJECTED_ROWS: rows, FUNNEL: count_outcomes(rows["week"], rows["reason"], **labels)}
