"""`[quality]`: the checks that compare a week with those before it, and what each does when it fails."""

from typing import Literal

from pydantic import Field

from schemas.config.base import Section

Severity = Literal["warn", "block"]


class Quality(Section):
    """The `[quality]` section. A check that fails either warns, or blocks its week from being published."""

    missing_day: Severity = "warn"
    """What to do when a day with scheduled service has almost no trajectories, or a whole week has none."""
    partial_day: Severity = "warn"
    """What to do when the feed is silent for hours in which 15% or more of a day's trips were due."""
    clock_shift: Severity = "warn"
    """What to do when a day's buses are a whole hour or more off their trips, as if the clock were wrong."""
    quiet_route: Severity = "warn"
    """What to do when a route that is still in the timetable has almost none of its usual trajectories."""
    match_rate: Severity = "warn"
    """What to do when far fewer pings or stop visits are matched than usual, or under half of them are."""
    stale_weather: Severity = "warn"
    """What to do when weather is configured, but many shingles have no fresh reading."""
    stale_speeds: Severity = "warn"
    """What to do when road speeds are configured, but the share of shingles that have them falls below half
    of the usual."""
    drift: Severity = "warn"
    """What to do when the shingles' mean length, bus speed or traffic speed has changed by more than
    `drift_share`."""
    quiet_share: float = Field(0.2, gt=0, lt=1)
    """A day or route counts as missing or quiet below this share of its usual trajectories. The default lets
    holidays pass."""
    match_rate_drop: float = Field(0.1, gt=0, lt=1)
    """How far the matched share may fall below the usual before `match_rate` applies. 0.1 is ten points."""
    weatherless_share: float = Field(0.2, gt=0, lt=1)
    """The share of shingles that may lack weather before `stale_weather` applies."""
    drift_share: float = Field(0.25, gt=0)
    """The relative change from earlier weeks that counts as drift."""
