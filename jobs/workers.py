"""What executors run to match and to cut shingles. It stays clear of the gate, which is slow to import."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.features.day import shingle_day
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.matching.links import link_times
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.model import load_networks
from jobs.funnel import count_outcomes
from jobs.tasks import whole_groups
from schemas.config import Config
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
    lake: Lake
    agency_id: str
    weeks: list[str]
    rules: Matching
    has_pings: bool

    @property
    def group(self) -> tuple[str, ...]:
        """Rows that agree on these columns must reach the matcher together."""
        return ("vehicle_id",) if self.has_pings else ("service_date", "trip_id_performed")

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        first, last = (
            monday_of(self.weeks[0]) - timedelta(days=2),
            monday_of(self.weeks[-1]) + timedelta(days=8),
        )
        # With no version near these weeks, any other lets the matcher reject the rows for that reason.
        networks = load_networks(self.lake, self.agency_id, first, last) or load_networks(
            self.lake, self.agency_id
        )
        matcher = Matcher(networks, self.rules)
        for reports in whole_groups(batches, self.group):
            if self.has_pings:
                rows = matcher.match_pings(PINGS.conform(reports))
                # Counted in the week that `pings` has them in, so that the stage's sums agree with it.
                kept = weeks_of(
                    service_dates_of(rows[MATCHED_PINGS]["event_time"], networks[-1].feed.timezone)
                )
            else:
                rows = matcher.match_visits(REPORTED_VISITS.conform(reports))
                kept = rows[STOP_VISITS]["week"]
            rows[LINK_TIMES] = link_times(rows[STOP_VISITS])
            labels = {
                "agency_id": self.agency_id,
                "stage": "match",
                "input": "pings" if self.has_pings else "stop_visits",
            }
            rejected = rows[REJECTED_ROWS]
            rows[FUNNEL] = pa.concat_tables(
                [
                    count_outcomes(kept, "kept", **labels),
                    count_outcomes(rejected["week"], rejected["reason"], **labels),
                ]
            )
            yield {table: part.filter(pc.field("week").isin(self.weeks)) for table, part in rows.items()}


class ShingleWork:
    """Each task reads its own days from a pinned lake, so the traversals around a day need no shuffle."""

    def __init__(self, lake: Lake, agency_id: str, config: Config) -> None:
        self._lake, self._agency_id, self._config = lake, agency_id, config
        self._layouts: dict[str, QuantumIndex] = {}

    def __call__(self, item: tuple[date, str]) -> Iterator[Rows]:
        day, feed_id = item
        if feed_id not in self._layouts:
            networks = load_networks(self._lake, self._agency_id, day, day)
            self._layouts = {feed_id: QuantumIndex(next(n for n in networks if n.feed.feed_id == feed_id))}
        return shingle_day(self._lake, self._layouts[feed_id], day, self._config)
