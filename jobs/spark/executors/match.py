"""What executors run for the match stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.links import compute_link_times
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.model import Network, load_networks
from jobs.spark.executors.funnel import count_outcomes
from schemas.config.matching import Matching
from schemas.lake import Lake
from schemas.table import Rows
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.links import LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.weeks import monday_of, service_dates_of, weeks_of


@dataclass(frozen=True)
class MatchWork:
    """Matches sorted batches of `pings` or `reported_visits`, and keeps the results that fall in `weeks`.

    Yields the matcher's tables, with `link_times` and `funnel`.
    """

    lake: Lake
    agency_id: str
    weeks: list[str]
    rules: Matching
    has_pings: bool

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The columns that identify the rows which must reach the matcher together."""
        return ("vehicle_id",) if self.has_pings else ("service_date", "trip_id_performed")

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        networks = self._load_networks()
        matcher = Matcher(networks, self.rules)
        for observations in keep_groups_whole(batches, self.group_columns):
            if self.has_pings:
                rows = matcher.match_pings(PINGS.conform(observations))
                # A ping is counted in the week that `pings` has it in, so that the funnel agrees with it.
                times = rows[MATCHED_PINGS]["event_time"]
                kept_weeks = weeks_of(service_dates_of(times, networks[-1].feed.timezone))
            else:
                rows = matcher.match_visits(REPORTED_VISITS.conform(observations))
                kept_weeks = rows[STOP_VISITS]["week"]
            rows[LINK_TIMES] = compute_link_times(rows[STOP_VISITS])
            rows[FUNNEL] = self._count_funnel(kept_weeks, rows[REJECTED_ROWS])
            yield {table: part.filter(pc.field("week").isin(self.weeks)) for table, part in rows.items()}

    def _load_networks(self) -> list[Network]:
        first = monday_of(self.weeks[0]) - timedelta(days=2)
        last = monday_of(self.weeks[-1]) + timedelta(days=8)
        nearby = load_networks(self.lake, self.agency_id, first, last)
        # If no GTFS version is near these weeks, the matcher still needs one to reject the rows as such.
        return nearby or load_networks(self.lake, self.agency_id)

    def _count_funnel(self, kept_weeks: pa.ChunkedArray, rejected: pa.Table) -> pa.Table:
        kind = "pings" if self.has_pings else "stop_visits"
        labels = {"agency_id": self.agency_id, "stage": "match", "input": kind}
        kept = count_outcomes(kept_weeks, "kept", **labels)
        return pa.concat_tables([kept, count_outcomes(rejected["week"], rejected["reason"], **labels)])


def keep_groups_whole(batches: Iterator[pa.RecordBatch], columns: Sequence[str]) -> Iterator[pa.Table]:
    """Recut sorted batches so that rows which agree on the columns stay together.

    A batch's last group may go on in the next batch, so it is held back: `aab` and `bbc` become `aa`,
    `bbb` and `c`.
    """
    held: pa.Table | None = None
    for batch in batches:
        rows = pa.table(batch) if held is None else pa.concat_tables([held, pa.table(batch)])
        last = rows.select(columns).slice(len(rows) - 1)
        ready = len(rows) - len(rows.select(columns).join(last, list(columns), join_type="left semi"))
        if ready:
            yield rows.slice(0, ready).combine_chunks()
        held = rows.slice(ready)
    if held is not None:
        yield held.combine_chunks()
