"""`[analysis]`: how the views and the service page divide the day and judge buses. No table depends on it."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from schemas.config.base import Section

ClockTime = Annotated[str, Field(pattern=r"^([01]\d|2[0-3]):[0-5]\d$")]


class Analysis(Section):
    """The `[analysis]` section."""

    period_starts: tuple[ClockTime, ...] = Field(("00:00", "06:00", "09:00", "15:00", "19:00"), min_length=1)
    """The local times at which the periods of the day start, in order. The last period runs on to the start
    of the first."""
    early_s: float = Field(60.0, ge=0)
    """A bus that leaves a stop more than this before its time is early."""
    late_s: float = Field(300.0, ge=0)
    """A bus that reaches a stop more than this after its time is late."""
    running_time_percentile: float = Field(85.0, gt=0, le=100)
    """`running_times` suggests the running time that this percentage of trips keep."""
    half_cycle_percentile: float = Field(95.0, gt=0, le=100)
    """It suggests the layover with which this percentage of trips end before the bus is due out again."""

    @property
    def periods(self) -> dict[str, str]:
        """The name of each period, such as `06:00-09:00`, by its start."""
        first = self.period_starts[0]
        edges = (*self.period_starts, "24:00" if first == "00:00" else first)
        return {start: f"{start}-{end}" for start, end in pairwise(edges)}

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if list(self.period_starts) != sorted(set(self.period_starts)):
            raise ValueError('period_starts must rise, as in ["05:00", "09:30", "16:00"]')
        if self.half_cycle_percentile < self.running_time_percentile:
            raise ValueError("half_cycle_percentile must be at least running_time_percentile")
        return self
