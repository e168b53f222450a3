"""`[split]`: which days train, validate and test."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from schemas.config.base import Section
from schemas.weeks import DateRange

Dates = Annotated[
    DateRange, BeforeValidator(lambda days: DateRange.parse(str(days))), PlainSerializer(str, return_type=str)
]
Share = Annotated[float, Field(gt=0, lt=1)]
Route = Annotated[str, Field(coerce_numbers_to_str=True)]
Point = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]


class SplitRules(Section):
    train: Dates | None = None
    """Service dates to train on, such as "2016-12-11..2016-12-13". Without dates, the split rolls by week."""
    validation: Dates | None = None
    """Service dates that choose checkpoints and settings."""
    test: Dates | None = None
    """Service dates to report on."""
    train_weeks: int = Field(8, ge=1)
    """When rolling, the most weeks to train on before the validation week."""
    max_train_rows: int = Field(500_000, ge=1)
    """The most training shingles in one piece, at 3.5 kB each. Networks stream more; others get a sample."""
    max_validation_rows: int = Field(100_000, ge=1)
    """More validation shingles than this are sampled down to it."""
    max_test_rows: int = Field(500_000, ge=1)
    """The same for test shingles. Every model is scored on the same sample."""
    withhold_routes: tuple[Route, ...] | Share = ()
    """Routes to keep out of training and validation: names or ids, such as ["7", "25"], or a share, 0.2."""
    withhold_areas: tuple[Point, ...] | Share = ()
    """Level-12.5 cells to keep out: a point in each, such as [[43.65, -79.38]], or a share."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Seeds those samples and shares, so that models with different seeds see the same rows."""

    @model_validator(mode="after")
    def _dates_follow_each_other(self) -> Self:
        if self.train and self.validation and self.test:
            if not (self.train.last < self.validation.first and self.validation.last < self.test.first):
                raise ValueError("train, validation and test must follow each other without overlapping")
        elif self.train or self.validation or self.test:
            raise ValueError("give all of train, validation and test, or none")
        return self
