"""Instants on the local clock."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schemas.weeks import SERVICE_DAY_STARTS, DateRange

HOUR_S, DAY_S = 3600, 86_400
# The hours of Petersen et al.; He et al. have the same daytime.
DAYTIME_H, MORNING_PEAK_H, AFTERNOON_PEAK_H = (6, 22), (7, 9), (14, 18)

_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    wall_s: np.ndarray  # since local midnight on 1 January 1970, as if clocks never changed

    @classmethod
    def at(cls, epoch_s: np.ndarray, timezone: str) -> Self:
        whole_s = np.floor(epoch_s).astype(np.int64)
        local = pc.local_timestamp(pa.array(whole_s.ravel(), pa.timestamp("s", timezone)))
        return cls(local.cast(pa.int64()).to_numpy().reshape(whole_s.shape) + (epoch_s - whole_s))

    def __getitem__(self, index: Any) -> "Clock":
        return Clock(self.wall_s[index])

    @property
    def day(self) -> np.ndarray:
        return (self.wall_s // DAY_S).astype(np.int64)

    @property
    def time_s(self) -> np.ndarray:
        return self.wall_s % DAY_S

    @property
    def weekday(self) -> np.ndarray:
        return (self.day + _EPOCH.weekday()) % 7

    @property
    def is_weekend(self) -> np.ndarray:
        return self.weekday >= 5

    @property
    def peaks(self) -> dict[str, np.ndarray]:
        """The weekday peaks and the rest, by the names of their slices."""
        morning, afternoon = (self.within(h) & ~self.is_weekend for h in (MORNING_PEAK_H, AFTERNOON_PEAK_H))
        return {"morning_peak": morning, "afternoon_peak": afternoon, "off_peak": ~(morning | afternoon)}

    def within(self, hours: tuple[int, int]) -> np.ndarray:
        return (hours[0] * HOUR_S <= self.time_s) & (self.time_s < hours[1] * HOUR_S)

    def on(self, days: DateRange) -> np.ndarray:
        service_day = (self.wall_s - SERVICE_DAY_STARTS.total_seconds()) // DAY_S
        return ((days.first - _EPOCH).days <= service_day) & (service_day <= (days.last - _EPOCH).days)
