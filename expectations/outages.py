"""Checks that a suite cannot make, because they compare a week with the weeks before it.

Each takes summaries of the week and of earlier ones, and yields a finding for each thing that it checks.
`week_checks` gathers those summaries from the lake.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import pandas as pd

from expectations.gate import Publication
from schemas.config.agency import Agency
from schemas.config.quality import Quality
from schemas.errors import BlockedWeekError
from schemas.table import Table
from schemas.weeks import days_of, shift_week

USUAL_WEEKS = 4  # the earlier weeks that say what is usual
_MIN_TRAJECTORIES_A_DAY = 2  # a route that usually has fewer may well have none in a normal week
_MIN_MATCH_RATE = 0.5  # below this the timetable is suspect, even with no earlier week to compare
_MIN_SUPPLIED_SHARE = 0.5  # of the usual share of shingles that have a supplied road speed


@dataclass(frozen=True)
class Finding:
    """The result of one check on one week."""

    check: str  # its setting under [quality]
    statement: str  # what should be true
    week: str
    problem: str | None  # what was found instead; None if the check passed


def apply_findings(
    findings: Iterable[Finding],
    table: Table,
    agency: Agency,
    rules: Quality,
    publication: Publication,
    let_through: Collection[str] = (),
) -> None:
    """Record each finding, and refuse the week if its check blocks and its statement is not `let_through`."""
    for found in findings:
        if found.problem and getattr(rules, found.check) == "block" and found.statement not in let_through:
            raise BlockedWeekError(
                f"{found.week} of agency {agency.id} is blocked: {found.problem}",
                f'Mend its input and run the stage again, or set {found.check} = "warn" under [quality].',
            )
        publication.note(
            table, [found.week], [found.statement], found.problem and f"{agency.id}: {found.problem}."
        )


def list_weeks_before(week: str) -> list[str]:
    """List the weeks that a week is compared with, latest first."""
    return [shift_week(week, -back) for back in range(1, USUAL_WEEKS + 1)]


def check_trajectories(
    week: str, counts: pd.DataFrame, scheduled: pd.DataFrame, archive_span: tuple[date, date], rules: Quality
) -> Iterator[Finding]:
    """Look for scheduled days, and for routes, that have almost no trajectories.

    `counts` has the number of `trajectories` by week, service_date and route_id. `scheduled` pairs each
    service_date with its routes. Only days strictly within `archive_span` must be whole.
    """
    counts = counts[counts.week.isin([week, *list_weeks_before(week)])]
    scheduled = scheduled[scheduled.service_date.isin(days_of(week))]
    by_day = counts.groupby("service_date").trajectories.sum()
    due = sorted(day for day in set(scheduled.service_date) if archive_span[0] < day < archive_span[1])
    missing = [str(day) for day in due if by_day.get(day, 0) <= rules.quiet_share * _compute_median(by_day)]
    problem = f"almost no runs on {_join_some(missing)}" if missing else None
    yield Finding("missing_day", "every day with service has runs", week, problem)

    now = _count_daily_by_route(counts[counts.week == week])
    usual = _count_daily_by_route(counts[counts.week != week])
    observed = scheduled[scheduled.service_date.isin(by_day.index)]
    quiet = [
        route
        for route in sorted(set(observed.route_id))
        if usual.get(route, 0) >= _MIN_TRAJECTORIES_A_DAY
        and now.get(route, 0) < rules.quiet_share * usual[route]
    ]
    problem = f"almost no runs of route {_join_some(quiet)}" if quiet else None
    yield Finding("quiet_route", "every route has its usual runs", week, problem)


def check_match_rate(
    week: str, funnel: pd.DataFrame, new_timetable: bool, rules: Quality
) -> Iterator[Finding]:
    """Look for a fall in the share of rows that were matched, in the match stage's rows of `funnel`."""
    rows = funnel.groupby("week").rows.sum()
    kept = funnel[funnel.outcome == "kept"].groupby("week").rows.sum()
    rate = kept.reindex(rows.index, fill_value=0) / rows
    usual, problem = _compute_usual(rate, week), None
    if week in rate and (rate[week] < _MIN_MATCH_RATE or rate[week] < usual - rules.match_rate_drop):
        dropped = funnel[(funnel.week == week) & (funnel.outcome != "kept")]
        problem = (
            f"{rate[week]:.0%} of reports fit the timetable"
            + (", which changed this week" if new_timetable else "")
            + (f", against {usual:.0%} before" if pd.notna(usual) else "")
            + f"; the commonest reason is {dropped.outcome[dropped.rows.idxmax()]}"
        )
    yield Finding("match_rate", "reports fit the timetable as often as usual", week, problem)


def check_shingles(week: str, days: pd.DataFrame, agency: Agency, rules: Quality) -> Iterator[Finding]:
    """Look for stale weather, stale road speeds and drift, in rows of `shingle_days`."""
    weeks = days[days.shingles > 0].groupby("week").sum(numeric_only=True)
    if week not in weeks.index:
        return
    if agency.weather:
        lacking = 1 - weeks.with_weather[week] / weeks.shingles[week]
        problem = (
            f"{lacking:.0%} of shingles have no fresh weather" if lacking > rules.weatherless_share else None
        )
        yield Finding("stale_weather", "weather is fresh", week, problem)
    if agency.traffic:
        share = weeks.with_supplied_speed / weeks.shingles
        stale = share[week] == 0 or share[week] < _MIN_SUPPLIED_SHARE * _compute_usual(share, week)
        problem = f"only {share[week]:.0%} of shingles have a fresh road speed" if stale else None
        yield Finding("stale_speeds", "road speeds are fresh", week, problem)
    measures = {
        "mean length": weeks.length_m / weeks.shingles,
        "bus speed": weeks.length_m / weeks.duration_s,
        "traffic speed": weeks.length_m / weeks.car_time_s,
    }
    changes = {name: values[week] / _compute_usual(values, week) - 1 for name, values in measures.items()}
    moved = [
        f"{name} moved {change:+.0%}" for name, change in changes.items() if abs(change) > rules.drift_share
    ]
    yield Finding("drift", "shingles resemble those of earlier weeks", week, ", ".join(moved) or None)


def _compute_usual(by_week: pd.Series, week: str) -> float:
    """Take the median of the earlier weeks. With none it is NaN, so that no comparison finds a problem."""
    return by_week[by_week.index.isin(list_weeks_before(week))].median()


def _compute_median(counts: pd.Series) -> float:
    return counts.median() if len(counts) else 0.0


def _count_daily_by_route(counts: pd.DataFrame) -> pd.Series:
    return counts.groupby("route_id").trajectories.sum() / counts.service_date.nunique()


def _join_some(names: Sequence[str], most: int = 7) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
