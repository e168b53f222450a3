"""Read instants on an agency's local clock. Service days and weeks are defined in `schemas.weeks`."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schemas.weeks import SERVICE_DAY_STARTS, DateRange

HOUR_S = 3600
DAY_S = 24 * HOUR_S
WEEK_S = 7 * DAY_S

_EPOCH = date(1970, 1, 1)


def local_to_epoch_s(at: datetime, timezone: str) -> float:
    """Convert a time to epoch seconds. One that names no zone is read on the local clock."""
    return at.replace(tzinfo=at.tzinfo or ZoneInfo(timezone)).timestamp()


def to_local_time(epoch_s: float, timezone: str) -> datetime:
    """Convert epoch seconds to a time in the local zone."""
    return datetime.fromtimestamp(epoch_s, ZoneInfo(timezone))


def to_service_date(epoch_s: float, timezone: str) -> date:
    """Find the service day of one instant, as `schemas.weeks.service_dates_of` does for a column."""
    return (to_local_time(epoch_s, timezone) - SERVICE_DAY_STARTS).date()


def format_gtfs_time(time_s: int) -> str:
    """Write seconds as GTFS writes a time, with hours that may pass 24."""
    return f"{time_s // HOUR_S:02d}:{time_s // 60 % 60:02d}:{time_s % 60:02d}"


@dataclass(frozen=True)
class Clock:
    """What the local clock and calendar show at each of an array of instants."""

    wall_s: np.ndarray  # since local midnight on 1 January 1970, as if clocks never changed

    @classmethod
    def at(cls, epoch_s: np.ndarray, timezone: str) -> Self:
        """Read the clock at epoch seconds, in an array of any shape with no NaN."""
        whole_s = np.floor(epoch_s).astype(np.int64)
        local = pc.local_timestamp(pa.array(whole_s.ravel(), pa.timestamp("s", timezone)))
        return cls(local.cast(pa.int64()).to_numpy().reshape(whole_s.shape) + (epoch_s - whole_s))

    def __getitem__(self, index: Any) -> "Clock":
        return Clock(self.wall_s[index])

    @property
    def day(self) -> np.ndarray:
        """The calendar day, counted from 1 January 1970."""
        return (self.wall_s // DAY_S).astype(np.int64)

    @property
    def time_s(self) -> np.ndarray:
        """The seconds since midnight."""
        return self.wall_s % DAY_S

    @property
    def time_of_week_s(self) -> np.ndarray:
        """The seconds since Monday began."""
        return self.weekday * DAY_S + self.time_s

    @property
    def weekday(self) -> np.ndarray:
        """The day of the week, from 0 for Monday."""
        return (self.day + _EPOCH.weekday()) % 7

    @property
    def is_weekend(self) -> np.ndarray:
        """Whether it is Saturday or Sunday."""
        return self.weekday >= 5

    def within(self, hours: tuple[int, int]) -> np.ndarray:
        """Mark the instants from the first hour of the day up to, but not at, the second."""
        return (hours[0] * HOUR_S <= self.time_s) & (self.time_s < hours[1] * HOUR_S)

    def on(self, days: DateRange) -> np.ndarray:
        """Mark the instants that fall on these service days."""
        service_day = (self.wall_s - SERVICE_DAY_STARTS.total_seconds()) // DAY_S
        return ((days.first - _EPOCH).days <= service_day) & (service_day <= (days.last - _EPOCH).days)
