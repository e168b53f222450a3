"""The check that no ping vanishes in matching: each is rejected, or matched on a date that is built."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from expectations.gate import Publication
from schemas.errors import GateError
from schemas.tables.movement import MATCHED_PINGS
from schemas.tables.observations import PINGS
from schemas.weeks import week_of

NO_PING_VANISHES = "every ping is either matched or rejected"


def check_ping_counts(
    publication: Publication,
    agency_id: str,
    weeks: Sequence[str],
    built_days: Collection[date],
    *,
    counts: pa.Table,
    matched: ds.Dataset,
    rejected: ds.Dataset,
) -> None:
    """Hold each week's stored pings against the `matched` and `rejected` rows that are to be published.

    A trip may cross the week's end. Its pings then count if its date is one of `built_days`. `counts` has the
    number of matched `rows` by `ping_week` and `service_date`.
    """
    crossing: Counter[str] = Counter()
    for row in counts.to_pylist():
        if (week := week_of(row["service_date"])) != row["ping_week"] and row["service_date"] in built_days:
            crossing[row["ping_week"]] += row["rows"]
            crossing[week] -= row["rows"]
    for week in weeks:
        of_week = pc.field("week") == week
        stored = publication.lake.dataset(PINGS, [week]).count_rows(pc.field("agency_id") == agency_id)
        kept = matched.count_rows(of_week) + crossing[week]
        dropped = rejected.count_rows(of_week & (pc.field("input") == "pings"))
        if stored != kept + dropped:
            raise GateError(
                f"{MATCHED_PINGS.name}: agency {agency_id} has {stored:,} pings in {week}, but {kept:,} are "
                f"matched and {dropped:,} rejected. That breaks the rule that {NO_PING_VANISHES}",
                "Nothing was published. Run `bustr ingest`, in case `pings` was changed or left unfinished, "
                "and then match again. If the counts still differ, it is a fault in bustr.",
            )
    publication.note(MATCHED_PINGS, weeks, [NO_PING_VANISHES])
