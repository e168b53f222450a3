"""`[split]`: which days train, validate and test."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from schemas.config.base import Section
from schemas.weeks import DateRange

Dates = Annotated[
    DateRange, BeforeValidator(lambda days: DateRange.parse(str(days))), PlainSerializer(str, return_type=str)
]


class SplitRules(Section):
    train: Dates | None = None
    """Service dates to train on, such as "2016-12-11..2016-12-13". Without dates, the split rolls by week."""
    validation: Dates | None = None
    """Service dates that choose checkpoints and settings."""
    test: Dates | None = None
    """Service dates to report on."""
    train_weeks: int = Field(8, ge=1)
    """When rolling, the most weeks to train on before the validation week."""

    @model_validator(mode="after")
    def _dates_follow_each_other(self) -> Self:
        if self.train and self.validation and self.test:
            if not (self.train.last < self.validation.first and self.validation.last < self.test.first):
                raise ValueError("train, validation and test must follow each other without overlapping")
        elif self.train or self.validation or self.test:
            raise ValueError("give all of train, validation and test, or none")
        return self
