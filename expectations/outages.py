"""Checks that a suite cannot make, because they hold a week against the weeks before it.

Each takes summaries of the weeks in hand and of those before them, and yields what it found per week.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import pandas as pd

from expectations.gate import Publication
from schemas.config.agency import Agency
from schemas.config.quality import Quality
from schemas.errors import BlockedWeekError
from schemas.table import Table
from schemas.weeks import days_of, shift_week

USUAL_WEEKS = 4
_LEAST_RUNS_A_DAY = 2  # a rarer route may well have none
_LEAST_MATCHED = 0.5
_LEAST_SUPPLIED = 0.5  # of the usual share


@dataclass(frozen=True)
class Finding:
    check: str  # its setting under [quality]
    statement: str
    week: str
    problem: str | None


def apply(
    findings: Iterable[Finding], table: Table, agency: Agency, rules: Quality, publication: Publication
) -> None:
    """Record each finding, and refuse the week where its check blocks."""
    for found in findings:
        if found.problem and getattr(rules, found.check) == "block":
            raise BlockedWeekError(
                f"{found.week} of agency {agency.id} is blocked: {found.problem}",
                f'Mend its input and run the stage again, or set {found.check} = "warn" under [quality].',
            )
        publication.note(
            table, [found.week], [found.statement], found.problem and f"{agency.id}: {found.problem}."
        )


def weeks_before(week: str) -> list[str]:
    return [shift_week(week, -back) for back in range(1, USUAL_WEEKS + 1)]


def check_runs(
    week: str, runs: pd.DataFrame, scheduled: pd.DataFrame, until: date, rules: Quality
) -> Iterator[Finding]:
    """`runs` counts trajectories by week, service_date and route_id. `scheduled` pairs dates with routes."""
    runs = runs[runs.week.isin([week, *weeks_before(week)])]
    scheduled = scheduled[scheduled.service_date.isin(days_of(week))]
    by_day = runs.groupby("service_date").runs.sum()
    due = sorted(
        day for day in set(scheduled.service_date) if min(by_day.index, default=until) <= day <= until
    )
    missing = [str(day) for day in due if by_day.get(day, 0) <= rules.quiet_share * _median(by_day)]
    problem = f"almost no runs on {_some(missing)}" if missing else None
    yield Finding("missing_day", "every day with service has runs", week, problem)

    now, usual = (_runs_a_day(part) for part in (runs[runs.week == week], runs[runs.week != week]))
    observed = scheduled[scheduled.service_date.isin(by_day.index)]
    quiet = [
        route
        for route in sorted(set(observed.route_id))
        if usual.get(route, 0) >= _LEAST_RUNS_A_DAY and now.get(route, 0) < rules.quiet_share * usual[route]
    ]
    problem = f"almost no runs of route {_some(quiet)}" if quiet else None
    yield Finding("quiet_route", "every route has its usual runs", week, problem)


def check_match_rate(
    week: str, funnel: pd.DataFrame, new_timetable: bool, rules: Quality
) -> Iterator[Finding]:
    """`funnel` holds the match stage's rows."""
    rows = funnel.groupby("week").rows.sum()
    rate = (
        funnel[funnel.outcome == "kept"].groupby("week").rows.sum().reindex(rows.index, fill_value=0) / rows
    )
    usual, problem = _usual(rate, week), None
    if week in rate and (rate[week] < _LEAST_MATCHED or rate[week] < usual - rules.match_rate_drop):
        dropped = funnel[(funnel.week == week) & (funnel.outcome != "kept")]
        problem = (
            f"{rate[week]:.0%} of reports fit the timetable"
            + (", which changed this week" if new_timetable else "")
            + (f", against {usual:.0%} before" if pd.notna(usual) else "")
            + f"; the commonest reason is {dropped.outcome[dropped.rows.idxmax()]}"
        )
    yield Finding("match_rate", "reports fit the timetable as often as usual", week, problem)


def check_shingles(week: str, days: pd.DataFrame, agency: Agency, rules: Quality) -> Iterator[Finding]:
    """`days` holds rows of `shingle_days`."""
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
        stale = share[week] == 0 or share[week] < _LEAST_SUPPLIED * _usual(share, week)
        problem = f"only {share[week]:.0%} of shingles have a fresh road speed" if stale else None
        yield Finding("stale_speeds", "road speeds are fresh", week, problem)
    measures = {
        "mean length": weeks.length_m / weeks.shingles,
        "bus speed": weeks.length_m / weeks.duration_s,
        "traffic speed": weeks.length_m / weeks.car_time_s,
    }
    changes = {name: values[week] / _usual(values, week) - 1 for name, values in measures.items()}
    moved = [
        f"{name} moved {change:+.0%}" for name, change in changes.items() if abs(change) > rules.drift_share
    ]
    yield Finding("drift", "shingles resemble those of earlier weeks", week, ", ".join(moved) or None)


def _usual(by_week: pd.Series, week: str) -> float:
    """NaN with no earlier week, which no comparison fails."""
    return by_week[by_week.index.isin(weeks_before(week))].median()


def _median(counts: pd.Series) -> float:
    return counts.median() if len(counts) else 0.0


def _runs_a_day(runs: pd.DataFrame) -> pd.Series:
    return runs.groupby("route_id").runs.sum() / runs.service_date.nunique()


def _some(names: Sequence[str], most: int = 7) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
