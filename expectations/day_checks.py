"""Hold each day's buses against the timetable, for a feed that was down for hours or whose clock was off.

Many timetables are templates: a headway, or one trip that stands for all. There the agency's other days of
the same kind take the timetable's place.
"""

from collections.abc import Iterator, Mapping
from datetime import date

import numpy as np
import pandas as pd

from bustr_transit.clock import HOUR_S
from expectations import clock_shifts
from expectations.outages import Finding
from expectations.partial_days import Silence, find_silence_by_habit, find_silence_by_timetable
from schemas.config.quality import Quality

# A timetable is a template if there are usually more buses than this for each of its timed trips.
_MAX_BUSES_A_TRIP = 2
_SATURDAY = 5
# A first Saturday or Sunday has only other kinds of day to be held against, which may start hours earlier.
_ALL_RUNNING_S = 10 * HOUR_S


def check_days(
    week: str,
    seen: pd.DataFrame,
    due: Mapping[date, pd.DataFrame],
    archive_span: tuple[date, date],
    rules: Quality,
) -> Iterator[Finding]:
    """Look in a week for days with hours of silence, and days whose buses are whole hours off.

    `seen` has the departures of the week and those before it, and `due` the timetable's for each of its days.
    The silence before an archive's first bus and after its last is no outage: `archive_span` has their dates.
    """
    by_day = dict(list(seen.groupby("service_date")))
    fewest = rules.quiet_share * np.median([len(rows) for rows in by_day.values()] or [0])  # or it is missing
    days = [day for day in due if len(by_day.get(day, ())) > fewest and len(due[day])]
    timed = {day: due[day][due[day].is_timed & due[day].route_id.isin(set(seen.route_id))] for day in days}
    has_times = (
        days and np.median([len(timed[day]) / len(by_day[day]) for day in days]) >= 1 / _MAX_BUSES_A_TRIP
    )

    silences, shifts = [], []
    for day in days:
        starts_s = by_day[day].start_s.to_numpy()
        whole = {other: by_day[other].start_s.to_numpy() for other in set(by_day) - {day, *archive_span}}
        others_s = [whole[other] for other in sorted(whole) if _classify(other) == _classify(day)]
        if hours := _find_shift(by_day[day], timed[day] if has_times else None, others_s):
            span = "an hour" if abs(hours) == 1 else f"{abs(hours)} hours"
            shifts.append(f"on {day} the buses are {span} {'late' if hours > 0 else 'early'} by the clock")
            continue
        from_s = starts_s.min() if day <= archive_span[0] else -np.inf
        to_s = starts_s.max() if day >= archive_span[1] else np.inf
        if has_times:
            due_s = _select_between(timed[day].start_s.to_numpy(), from_s, to_s)
            silence = find_silence_by_timetable(starts_s, due_s, rules.quiet_share)
        else:
            if not due[day].is_timed.any():  # the headways at least say when the day's service runs
                from_s, to_s = max(from_s, due[day].start_s.min()), min(to_s, due[day].start_s.max())
            from_s = from_s if others_s else max(from_s, _ALL_RUNNING_S)
            usual_s = [_select_between(other_s, from_s, to_s) for other_s in others_s or whole.values()]
            silence = find_silence_by_habit(starts_s, usual_s, rules.quiet_share)
        if silence:
            silences.append(_describe_silence(day, silence, "scheduled" if has_times else "usual"))
    yield Finding("partial_day", "buses are seen all through the day", week, "; ".join(silences) or None)
    yield Finding("clock_shift", "no day's clock is whole hours off", week, "; ".join(shifts) or None)


def _classify(day: date) -> int:
    """Number the kinds of day: a weekday, a Saturday and a Sunday."""
    return max(day.weekday(), _SATURDAY - 1)


def _find_shift(seen: pd.DataFrame, timed: pd.DataFrame | None, others_s: list[np.ndarray]) -> int:
    if timed is None:
        return clock_shifts.find_shift_by_habit(seen.start_s.to_numpy(), others_s)
    delays_s = seen.delay_s.dropna().to_numpy()
    if 2 * len(delays_s) > len(seen):
        return clock_shifts.find_shift_by_delays(delays_s)
    return clock_shifts.find_shift_by_timetable(seen[seen.from_terminal], timed)


def _select_between(times_s: np.ndarray, from_s: float, to_s: float) -> np.ndarray:
    return times_s[(from_s <= times_s) & (times_s <= to_s)]


def _describe_silence(day: date, silence: Silence, kind: str) -> str:
    begin, end = (
        f"{int(s // HOUR_S):02d}:{int(s % HOUR_S // 60):02d}" for s in (silence.from_s, silence.to_s)
    )
    seen = f"only {silence.seen:,}" if silence.seen else "none"
    return f"on {day} {seen} of the {silence.due:,} {kind} trips from {begin} to {end} were seen"
