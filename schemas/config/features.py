"""`[shingles]` and `[speeds]`: how training examples are cut, and where their speeds come from."""

from typing import Self

from pydantic import Field, model_validator

from schemas.config.base import Section


class ShingleRules(Section):
    """The `[shingles]` section. Defaults follow section 3 of the BusTr paper, where it gives one."""

    min_length_m: tuple[float, float] = (1000.0, 5000.0)
    """The range from which each trajectory draws, uniformly, the least length of its shingles."""
    start_spacing_s: float = Field(30.0, ge=0)
    """The least time between the starts of two shingles of one trajectory."""
    stop_clearance_m: float = Field(30.0, ge=0)
    """No shingle starts or ends this near a stop: a ping there may be an arrival or a departure."""
    terminal_clearance_m: float = Field(150.0, ge=0)
    """No shingle starts or ends this near a terminal, where buses wait in bays and loops that the shape does
    not show."""
    max_gap_s: float = Field(300.0, gt=0)
    """A shingle is dropped if two consecutive pings in it are more than this many seconds apart."""
    max_gap_m: float = Field(3000.0, gt=0)
    """A shingle is dropped if two consecutive pings in it are more than this many metres apart."""
    max_visit_gap_s: float = Field(1800.0, gt=0)
    """Replaces `max_gap_s` for an agency with stop visits, which are as far apart as its stops are."""
    max_visit_gap_m: float = Field(10_000.0, gt=0)
    """Replaces `max_gap_m` for an agency with stop visits."""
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
    """The `[speeds]` section."""

    half_life_s: float = Field(3600.0, ge=300)
    """In a segment's recent speed, a traversal of this age counts half as much as one that just ended."""
    latest_half_life_s: float = Field(900.0, ge=300)
    """A shorter half-life, for the features that must react fast: `quantum_latest_speed_mps`,
    `quantum_cell_slowdown` and `city_slowdown`."""
    horizon_s: float = Field(3 * 3600.0, gt=0, le=12 * 3600)
    """Traversals older than this count toward a segment's usual speed, and no longer toward its recent
    speed."""
    history_days: int = Field(14, ge=2)
    """How many earlier days go into a segment's usual speed."""
    habit_days: int = Field(5, ge=0)
    """How many earlier days give the usual speed at each time of day. A working day looks at working days,
    and a weekend day at weekend days."""
    history_weight: float = Field(2.0, gt=0)
    """A recent speed is pulled toward the usual speed, which counts as this many traversals that just
    ended."""
    default_speed_mps: float = Field(5.5, gt=0)
    """The speed of a segment that no bus has driven. The default is about 20 km/h, a city bus with its
    stops."""
    supplied_max_age_s: float = Field(3600.0, gt=0)
    """A supplied road speed older than this is not used."""
    weather_max_age_s: float = Field(3 * 3600.0, gt=0)
    """A weather reading older than this is not used."""
