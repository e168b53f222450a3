"""`[matching]`: how pings are placed on patterns."""

from pydantic import Field

from schemas.config.base import Section


class Matching(Section):
    """The `[matching]` section."""

    max_offset_m: float = Field(default=60, ge=10, le=500)
    """How far a ping may be from a path and still be matched to it. The limit is doubled at terminals, and is
    wider on paths drawn without a shape."""
    max_speed_mps: float = Field(default=40, gt=0)
    """The highest speed at which a bus may move between two pings or stop visits."""
    min_run_m: float = Field(default=300, ge=0)
    """A trajectory is kept only if it advances at least this far, or half of its pattern if that is less."""
    max_gap_s: float = Field(default=300, gt=0)
    """Segment and stop times are not interpolated between pings that are further apart."""
    max_wait_s: float = Field(default=1800, gt=0, le=7200)
    """A trajectory ends when its bus is silent, off its path or standing still for longer than this."""
    terminal_m: float = Field(default=250, ge=0)
    """A bus that stands for long within this distance of either end of its trajectory is on a layover."""
    min_layover_s: float = Field(default=120, gt=0)
    """How long a bus must stand near a terminal to be on a layover. Keep it above the longest red light."""
    max_delay_s: float = Field(default=5400, gt=0, le=21_600)
    """The trip that a bus reports is ignored if it would make the bus earlier or later than this."""
