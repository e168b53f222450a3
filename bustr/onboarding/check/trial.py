"""A trial run: one day's sample, taken through the same network, matcher and shingle cutter as in a run."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.check.findings import Findings
from bustr.onboarding.check.rejections import count_reasons
from bustr.onboarding.inputs import PLANNED_SHARE
from bustr.onboarding.wording import format_count
from bustr_transit.arrow import mark_changes, to_epoch_s
from bustr_transit.features.day import build_day_shingles
from bustr_transit.features.quanta import QuantumIndex
from bustr_transit.matching.matcher import Matcher
from bustr_transit.network.build import build_networks
from bustr_transit.network.model import Network
from bustr_transit.timetable import Feed, find_feed_in_force
from schemas.config import Config
from schemas.config.agency import Agency
from schemas.lake import Lake
from schemas.table import Rows
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from schemas.tables.observations import PINGS
from schemas.tables.shingles import SHINGLES

log = logging.getLogger(__name__)

# Whole buses are tried, up to about this many rows: enough for hundreds of trips, in a second or two.
_MOST_ROWS = 50_000
_MIN_VISITS_TO_JUDGE = 5
# Less than this seldom holds a whole stretch of a trip, clear of its terminals.
_BRIEF_S = 600
# Each trip draws a length for its shingles, and these few may all draw more than they have.
_FEW_TRIPS = 5
# The reasons for which sound rows are not matched when a recording stops too soon.
_CUT_SHORT = ("too_short", "forecast_too_early")


@dataclass
class TrialOutcome:
    """What came of one day's pings or stop visits."""

    day: date
    rows: pa.Table
    matched: Rows
    shingles: int = 0
    not_cut: Counter[str] = field(default_factory=Counter)  # why no shingle starts at a position

    @property
    def matched_rows(self) -> int:
        """How many of the rows are in a trajectory."""
        return len(self.rows) - len(self.matched[REJECTED_ROWS])


class TrialRun:
    """Tries one agency's observations a day at a time, building each version's network when it is needed."""

    def __init__(self, agency: Agency, feeds: Sequence[Feed], config: Config) -> None:
        self._agency, self._feeds, self._config = agency, feeds, config
        self._networks: dict[str, Network] = {}

    def run(self, days: Iterable[tuple[date, pa.Table]]) -> TrialOutcome | None:
        """Try days until one gives shingles. Return that attempt, or else the one that matched the most."""
        log.info("%s: trying a sample. The first time, compiling takes about a minute.", self._agency.id)
        attempts = []
        for day, rows in days:
            if len(rows) and (feed := find_feed_in_force(self._feeds, day)):
                attempts.append(self._try_day(day, _take_whole_buses(rows), self._build_network(feed)))
                if attempts[-1].shingles:
                    return attempts[-1]
        return max(attempts, key=lambda attempt: attempt.matched_rows, default=None)

    def _build_network(self, feed: Feed) -> Network:
        if feed.feed_id not in self._networks:
            built = build_networks([feed], self._agency, self._config.network, self._config.storage)
            self._networks[feed.feed_id] = built[0]
        return self._networks[feed.feed_id]

    def _try_day(self, day: date, rows: pa.Table, network: Network) -> TrialOutcome:
        matcher = Matcher([network], self._config.matching)
        match = matcher.match_pings if rows.schema == PINGS.schema else matcher.match_visits
        attempt = TrialOutcome(day, rows, match(rows))
        if attempt.matched_rows:
            for cut in self._cut_shingles(attempt.matched, network):
                attempt.shingles += len(cut.get(SHINGLES, ()))
                for row in cut.get(FUNNEL, FUNNEL.empty()).to_pylist():
                    attempt.not_cut[row["outcome"]] += row["rows"]
        return attempt

    def _cut_shingles(self, matched: Rows, network: Network) -> list[Rows]:
        """Cut shingles as the features stage does, from tables in a folder that is then thrown away."""
        index, days = QuantumIndex(network), pc.unique(matched[TRAJECTORIES]["service_date"]).to_pylist()
        with TemporaryDirectory(prefix="bustr-check-") as folder:
            lake = Lake(folder)
            for table in (TRAJECTORIES, MATCHED_PINGS, STOP_VISITS):
                lake.replace(table, matched[table], {})
            return [rows for day in days for rows in build_day_shingles(lake, index, day, self._config)]


def _take_whole_buses(rows: pa.Table) -> pa.Table:
    """Sort rows as the matcher needs them, with no ping twice, and keep a spread of the buses or trips."""
    is_pings = rows.schema == PINGS.schema
    key = ["vehicle_id", "event_time"] if is_pings else ["trip_id_performed", "trip_stop_sequence"]
    rows = rows.sort_by([(name, "ascending") for name in key])
    starts_bus = mark_changes(rows[key[0]])
    is_kept = (np.cumsum(starts_bus) - 1) % (1 + len(rows) // _MOST_ROWS) == 0
    return rows.filter(is_kept & (starts_bus | mark_changes(rows[key[1]].cast(pa.string())))).combine_chunks()


def note_attempt(attempt: TrialOutcome, thing: str, is_first_look: bool, findings: Findings) -> None:
    """Say how far the trial got, and what stopped it if it gave no shingles.

    That is a problem, unless this is a first look at a day or two of sound rows that are merely too few.
    """
    tried, trajectories = len(attempt.rows), len(attempt.matched[TRAJECTORIES])
    reasons = count_reasons(attempt.matched[REJECTED_ROWS])
    findings.note(
        "trial",
        f"{format_count(tried, thing)} of {attempt.day}: {attempt.matched_rows / tried:.1%} matched, giving "
        f"{trajectories:,} {'trajectory' if trajectories == 1 else 'trajectories'} and "
        + format_count(attempt.shingles, "shingle"),
        day=attempt.day,
        rows=tried,
        matched_rows=attempt.matched_rows,
        not_matched=reasons,
        trajectories=trajectories,
        shingles=attempt.shingles,
    )
    misfits = f"fit no route: {_list_counts(reasons)}. docs/matching.md explains each reason."
    if not attempt.shingles and is_first_look and (shortfall := _measure_shortfall(attempt, reasons)):
        findings.flag(
            f"A run would give no shingles yet. The {thing}s are read well, but {shortfall} too little. "
            "Bring more, and check again."
        )
    elif not attempt.matched_rows:
        findings.flag(f"The {thing}s that were tried {misfits}", is_problem=True)
    elif not attempt.shingles:
        findings.flag(
            f"The {thing}s are matched, but give no shingle to train on: {_list_counts(attempt.not_cut)}. "
            "The limits are under [shingles] in docs/configuration.md.",
            is_problem=True,
        )
    elif attempt.matched_rows < tried / 2:
        findings.flag(f"Most of the {thing}s that were tried {misfits}")
    if attempt.rows.schema != PINGS.schema:
        _check_against_timetable(attempt.matched[STOP_VISITS], findings)


def _list_counts(counts: dict[str, int]) -> str:
    return (
        ", ".join(f"{count:,} {why}" for why, count in Counter(counts).most_common(3)) or "none could start"
    )


def _measure_shortfall(attempt: TrialOutcome, reasons: dict[str, int]) -> str | None:
    """Say how little there is, if that alone may be why there is no shingle."""
    if sum(count for reason, count in reasons.items() if reason not in _CUT_SHORT) > len(attempt.rows) / 2:
        return None
    if attempt.rows.schema == PINGS.schema:
        span_s = np.ptp(to_epoch_s(attempt.rows["event_time"]))
        if span_s < _BRIEF_S:
            return f"{span_s:.0f} s of them is"
    trips = len(attempt.matched[TRAJECTORIES])
    has_outliers = attempt.not_cut["gap_between_reports"] or attempt.not_cut["unlikely_speed"]
    if 0 < trips < _FEW_TRIPS and not has_outliers:
        return f"{format_count(trips, 'short trip')} {'is' if trips == 1 else 'are'}"
    return None


def _check_against_timetable(visits: pa.Table, findings: Findings) -> None:
    """Flag stop times that are the timetable's own, from which a model would learn only the timetable."""
    actual_s, due_s = (
        np.array([to_epoch_s(visits[f"{kind}_{side}_time"]) for side in ("arrival", "departure")])
        for kind in ("actual", "schedule")
    )
    is_compared = np.isfinite(actual_s).any(axis=0) & np.isfinite(due_s).any(axis=0)
    is_due = (np.isnan(actual_s) | (actual_s == due_s[0]) | (actual_s == due_s[1])).all(axis=0)[is_compared]
    if len(is_due) >= _MIN_VISITS_TO_JUDGE and is_due.mean() >= PLANNED_SHARE:
        findings.flag(
            f"{is_due.mean():.0%} of the stop times equal the timetable to the second, so they are planned "
            'times. Name the column of observed ones: visit_columns.actual_arrival_time = "COLUMN"',
            is_problem=True,
        )
