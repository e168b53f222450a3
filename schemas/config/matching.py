"""`[matching]`: how pings are placed on patterns."""

from pydantic import Field

from schemas.config.base import Section


class Matching(Section):
    max_offset_m: float = Field(default=60, ge=10, le=500)
    """How far a ping may be from a shape. Doubled at terminals, and wider on paths drawn without a shape."""
    max_speed_mps: float = Field(default=40, gt=0)
    """No bus is faster than this between two reports."""
    min_run_m: float = Field(default=300, ge=0)
    """A trajectory advances at least this far, or half of a shorter pattern."""
    max_gap_s: float = Field(default=300, gt=0)
    """Segment and stop times are not interpolated between pings that are further apart."""
    max_wait_s: float = Field(default=1800, gt=0, le=7200)
    """A bus that is silent, off its path or standing still for longer has ended its run."""
    terminal_m: float = Field(default=250, ge=0)
    """A long stand this close to either end of a run is a layover."""
    min_layover_s: float = Field(default=120, gt=0)
    """How long that stand must be. Keep it above the longest red light."""
    max_delay_s: float = Field(default=5400, gt=0, le=21_600)
    """A reported trip is not believed if the bus is further than this from its timetable."""
