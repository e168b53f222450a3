"""`[quality]`: the checks that compare a week with those before it, and what each does when it fails."""

from typing import Literal

from pydantic import Field

from schemas.config.base import Section

Severity = Literal["warn", "block"]


class Quality(Section):
    missing_day: Severity = "warn"
    """A day with scheduled service has almost no runs."""
    quiet_route: Severity = "warn"
    """A route that is still in the timetable has almost none of its usual runs."""
    match_rate: Severity = "warn"
    """Far fewer reports fit the timetable than usual, or under half of them do."""
    stale_weather: Severity = "warn"
    """Weather is configured, but many shingles have no fresh reading."""
    stale_speeds: Severity = "warn"
    """Road speeds are configured, but under half as many shingles as usual have them."""
    drift: Severity = "warn"
    """Shingles' mean length, bus speed or traffic speed has moved."""
    quiet_share: float = Field(0.2, gt=0, lt=1)
    """A day or route is quiet below this share of its usual runs. Holidays stay above it."""
    match_rate_drop: float = Field(0.1, gt=0, lt=1)
    """The fall in the matched share that counts as an outage."""
    weatherless_share: float = Field(0.2, gt=0, lt=1)
    """The share of shingles that may lack weather."""
    drift_share: float = Field(0.25, gt=0)
    """The relative change that counts as drift."""
