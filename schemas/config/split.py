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
    """The `[split]` section."""

    train: Dates | None = None
    """Service dates to train on, such as "2016-12-11..2016-12-13". If no dates are given, the split rolls: it
    tests on a week, validates on the week before, and trains on earlier ones."""
    validation: Dates | None = None
    """Service dates on which checkpoints and settings are chosen."""
    test: Dates | None = None
    """Service dates on which the models are scored."""
    train_weeks: int = Field(8, ge=1)
    """In a rolling split, the most weeks to train on before the validation week."""
    max_train_rows: int = Field(500_000, ge=1)
    """The most training shingles to hold in memory at once, at 3.5 kB each. If there are more, neural
    networks read them in pieces of this size, and other models get a sample."""
    max_validation_rows: int = Field(100_000, ge=1)
    """The most validation shingles to use. If there are more, they are sampled."""
    max_test_rows: int = Field(500_000, ge=1)
    """The most test shingles to use. If there are more, every model is scored on the same sample."""
    withhold_routes: tuple[Route, ...] | Share = ()
    """Routes to keep out of training and validation, to test on routes that the model has not seen. Give
    names or ids, such as ["7", "25"], or a share of the routes, such as 0.2."""
    withhold_areas: tuple[Point, ...] | Share = ()
    """Areas (level-12.5 S2 cells) to keep out in the same way. Give a point in each, such as [[43.65,
    -79.38]], or a share of the cells."""
    seed: int = Field(0, ge=0, lt=2**31)
    """The random seed of those samples and shares. It is apart from the top-level `seed`, so that models with
    different seeds see the same rows."""

    @model_validator(mode="after")
    def _dates_follow_each_other(self) -> Self:
        if self.train and self.validation and self.test:
            if not (self.train.last < self.validation.first and self.validation.last < self.test.first):
                raise ValueError("train, validation and test must follow each other without overlapping")
        elif self.train or self.validation or self.test:
            raise ValueError("give all of train, validation and test, or none")
        return self
