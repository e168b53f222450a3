"""`[evaluation]`: how models are judged and promoted."""

from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, NaiveDatetime, PositiveInt, model_validator

from schemas.config.base import Section
from schemas.models import BASELINES, TASK_MODELS, ModelName


def _ends(period: Any) -> Any:
    return [datetime.fromisoformat(end) for end in period.split("..")] if isinstance(period, str) else period


Period = Annotated[tuple[NaiveDatetime, NaiveDatetime], BeforeValidator(_ends)]


class Evaluation(Section):
    promote: bool = True
    """Whether a candidate that passes goes into use by itself. If not, `bustr models promote` does it."""
    candidate: ModelName | None = None
    """The model that may be promoted. By default the best on the validation days, baselines aside."""
    confidence: float = Field(0.95, ge=0.5, lt=1)
    """Confidence of the intervals, which are bootstrapped over trajectories."""
    resamples: int = Field(1000, ge=100)
    """Bootstrap resamples."""
    tolerance_pct: float = Field(2.0, ge=0)
    """How much worse than the model in use the interval may leave the candidate, in percent of its error."""
    min_slice_rows: int = Field(50, ge=1)
    """A slice with fewer shingles gets a count and no figure."""
    min_trajectories: int = Field(10, ge=2)
    """So does one with fewer trajectories, and a test set with fewer promotes nothing."""
    ageing_weeks: tuple[PositiveInt, ...] = (1, 2, 3, 4, 6, 9, 13, 26, 52)
    """For each of these ages, the oldest stored model that is no older is scored on the new week."""
    ageing_rows: int = Field(20_000, ge=1)
    """The most test shingles that those older models are scored on."""
    periods: dict[str, Period] = Field(default_factory=dict)
    """Slices of your own, in local time: `periods.storm = "2016-12-15T16:00..2016-12-15T21:00"`."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.candidate in BASELINES + TASK_MODELS:
            raise ValueError("the candidate must be a travel-time model other than the baselines")
        if backwards := [name for name, (start, end) in self.periods.items() if start >= end]:
            raise ValueError(f"the period {backwards[0]} ends before it starts")
        return self
