"""`[shingles]` and `[speeds]`: how examples are cut, and what they are told about traffic."""

from typing import Self

from pydantic import Field, model_validator

from schemas.config.base import Section


class ShingleRules(Section):
    """The defaults are those of section 3 of the BusTr paper, where it gives one."""

    min_length_m: tuple[float, float] = (1000.0, 5000.0)
    """Each trajectory draws its shortest shingle length uniformly from this range."""
    start_spacing_s: float = Field(30.0, ge=0)
    """Least time between the starts of one trajectory's shingles."""
    stop_clearance_m: float = Field(30.0, ge=0)
    """No shingle starts or ends this near a stop: a ping there may be an arrival or a departure."""
    terminal_clearance_m: float = Field(150.0, ge=0)
    """Nor this near a terminal, where buses wait in bays and loops that the shape does not show."""
    max_gap_s: float = Field(300.0, gt=0)
    """A shingle with a longer silence between pings is dropped."""
    max_gap_m: float = Field(3000.0, gt=0)
    """So is one with a longer jump."""
    max_visit_gap_s: float = Field(1800.0, gt=0)
    """The silence allowed between stop visits, which are as far apart as the stops are."""
    max_visit_gap_m: float = Field(10_000.0, gt=0)
    """The jump allowed between stop visits."""
    speed_range_kmh: tuple[float, float] = (0.7, 140.0)
    """A shingle whose mean speed is outside this range is dropped."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for name in ("min_length_m", "speed_range_kmh"):
            low, high = getattr(self, name)
            if not 0 < low <= high:
                raise ValueError(f"{name} must be [low, high], with 0 < low <= high")
        return self


class SpeedRules(Section):
    half_life_s: float = Field(3600.0, ge=300)
    """A traversal of this age counts half."""
    latest_half_life_s: float = Field(900.0, ge=300)
    """The same for the short memory: latest speeds, and slowdown in the cell and the city."""
    horizon_s: float = Field(3 * 3600.0, gt=0, le=12 * 3600)
    """Traversals older than this are history, not recent."""
    history_days: int = Field(14, ge=2)
    """Days of history behind a segment's usual speed."""
    habit_days: int = Field(5, ge=0)
    """Earlier working days, or weekend days, whose buses show what is usual at each time of day."""
    history_weight: float = Field(2.0, gt=0)
    """Recent speeds are shrunk toward the usual speed as if it were this many fresh traversals."""
    default_speed_mps: float = Field(5.5, gt=0)
    """For a segment that no bus has driven: about 20 km/h, a city bus with its stops."""
    supplied_max_age_s: float = Field(3600.0, gt=0)
    """A supplied road speed older than this is passed over."""
    weather_max_age_s: float = Field(3 * 3600.0, gt=0)
    """So is an older weather reading."""
