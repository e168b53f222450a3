"""Refuse a write that would empty or sharply shrink a published week, unless a person asked for that."""

import logging
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jobs.ledger.builds import read_fingerprints
from schemas.errors import GateError
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL, UNFINISHED
from schemas.weeks import describe_weeks, week_of

log = logging.getLogger(__name__)

# A correction changes a few rows in a hundred. One that loses half is more likely a broken export.
_LEAST_INPUT_SHARE = 0.5
# A lesser loss is allowed, but said: a few stale pings under a reused name can replace a small fleet's day.
_QUIET_INPUT_SHARE = 0.95
# A stricter setting may fairly halve what a later stage keeps. A wrong timetable leaves next to nothing.
_LEAST_DERIVED_SHARE = 0.25


class ShrinkingWeekError(GateError):
    """A week would lose most of its published rows, and nobody asked for that."""

    code = "shrinking-week"


def refuse_shrinking(
    run: Run, agency_id: str, table: Table, weeks: Sequence[str], funnel: pa.Table, **labels: str
) -> None:
    """Hold the `funnel` of weeks about to be written against the stored rows of `funnel` with these labels.

    After `ingest`, a week may shrink as far as its input did, since that was allowed there. So may a week
    that is marked unfinished: `bustr forget` marked it, or its write was allowed and then cut off.
    """
    if run.may_shrink:
        return
    ours = pc.field("agency_id") == agency_id
    for name, value in labels.items():
        ours &= pc.field(name) == value
    (was_kept, was_read), (kept, read) = _count(run.lake.read(FUNNEL, weeks, where=ours)), _count(funnel)

    matched = Counter[str]()
    if labels["stage"] == "features":  # whose funnel counts what it cut, not the trajectories that it read
        of_match = (pc.field("agency_id") == agency_id) & (pc.field("stage") == "match")
        matched, _ = _count(run.lake.read(FUNNEL, weeks, where=of_match))

    def shrinks(week: str) -> bool:
        if labels["stage"] == "ingest":
            return kept[week] < _LEAST_INPUT_SHARE * was_kept[week]
        if matched[week] and not kept[week]:
            return True
        return kept[week] < _LEAST_DERIVED_SHARE * was_kept[week] * min(1, read[week] / was_read[week])

    marked = {
        week_of(day)
        for day, mark in read_fingerprints(run.lake, agency_id, table).items()
        if mark == UNFINISHED
    }
    if refused := [week for week in weeks if was_kept[week] and week not in marked and shrinks(week)]:
        before, after = (sum(counts[week] for week in refused) for counts in (was_kept, kept))
        raise ShrinkingWeekError(
            f"{table.name}: agency {agency_id} would lose most of {describe_weeks(refused)}, with "
            f"{after:,} rows kept in place of {before:,}",
            "Nothing was published. Undo what changed in the files or the config. If the rows should go, use "
            "`bustr forget`, or run again with --allow-shrinking.",
        )
    for week in set(weeks) - marked if labels["stage"] == "ingest" else ():
        if kept[week] < _QUIET_INPUT_SHARE * was_kept[week]:
            log.warning(
                "  %s: %s now has %d rows in place of %d. If an overwritten file should not have replaced "
                "them, `bustr forget --file` on its name brings them back",
                *(table.name, week, kept[week], was_kept[week]),
            )


def _count(funnel: pa.Table) -> tuple[Counter[str], Counter[str]]:
    """Count each week's rows that were kept, and those that were read."""
    kept, read = Counter[str](), Counter[str]()
    for row in funnel.to_pylist():
        read[row["week"]] += row["rows"]
        kept[row["week"]] += row["rows"] * (row["outcome"] == "kept")
    return kept, read
