"""The calendar week, which partitions every growing table, and the service day that decides it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from schemas.errors import ConfigError

# Until a timetable says otherwise, the small hours belong to the evening before.
SERVICE_DAY_STARTS = timedelta(hours=3)


def week_of(day: date) -> str:
    """The ISO week of a date, such as `2016-W50`. These labels sort in time order."""
    year, week, _ = day.isocalendar()
    return f"{year}-W{week:02d}"


def monday_of(week: str) -> date:
    if found := re.fullmatch(r"(\d{4})-W(\d{2})", week):
        try:
            return date.fromisocalendar(int(found[1]), int(found[2]), 1)
        except ValueError:
            pass
    raise ConfigError(f"{week!r} is not an ISO week", "Write it like 2022-W05, or 2022-W05..2022-W08.")


def shift_week(week: str, by: int) -> str:
    return week_of(monday_of(week) + timedelta(weeks=by))


def days_of(week: str) -> list[date]:
    return [monday_of(week) + timedelta(days=offset) for offset in range(7)]


def weeks_of(days: pa.Array | pa.ChunkedArray) -> pa.Array:
    """`week_of` for a column of dates."""
    distinct = pc.unique(days).drop_null()
    labels = pa.array([week_of(day) for day in distinct.to_pylist()], pa.string())
    return labels.take(pc.index_in(days, distinct))


def service_dates_of(instants: pa.Array | pa.ChunkedArray, timezone: str) -> pa.Array:
    """The service date of instants that no timetable has claimed."""
    wall_clock = pc.local_timestamp(instants.cast(pa.timestamp("us", timezone)))
    return pc.subtract(wall_clock, pa.scalar(SERVICE_DAY_STARTS)).cast(pa.date32())


def service_day_origin_s(day: date, timezone: str) -> float:
    """Epoch seconds from which GTFS counts a day's times: noon less 12 h, not midnight, if clocks change."""
    return datetime.combine(day, time(12), ZoneInfo(timezone)).timestamp() - 12 * 3600


@dataclass(frozen=True)
class WeekRange:
    """Consecutive weeks, both ends included."""

    first: str
    last: str

    def __post_init__(self) -> None:
        if monday_of(self.first) > monday_of(self.last):
            raise ConfigError(f"The weeks {self} run backwards", f"Write {self.last}..{self.first}.")

    @classmethod
    def parse(cls, text: str) -> "WeekRange":
        first, _, last = text.strip().partition("..")
        return cls(first, last or first)

    def __iter__(self) -> Iterator[str]:
        count = (monday_of(self.last) - monday_of(self.first)).days // 7 + 1
        return (shift_week(self.first, offset) for offset in range(count))

    def __contains__(self, week: str) -> bool:
        return self.first <= week <= self.last

    def __str__(self) -> str:
        return self.first if self.first == self.last else f"{self.first}..{self.last}"


@dataclass(frozen=True)
class DateRange:
    """Consecutive service dates, both ends included."""

    first: date
    last: date

    @classmethod
    def parse(cls, text: str) -> "DateRange":
        first, _, last = text.strip().partition("..")
        days = cls(date.fromisoformat(first), date.fromisoformat(last or first))
        if days.first > days.last:
            raise ValueError(f"the dates {text} run backwards")
        return days

    @classmethod
    def of_weeks(cls, weeks: WeekRange) -> "DateRange":
        return cls(monday_of(weeks.first), monday_of(weeks.last) + timedelta(days=6))

    @property
    def weeks(self) -> WeekRange:
        return WeekRange(week_of(self.first), week_of(self.last))

    def covers(self, column: str = "service_date") -> pc.Expression:
        """A filter for `Lake.read`."""
        return (pc.field(column) >= self.first) & (pc.field(column) <= self.last)

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}..{self.last}"
