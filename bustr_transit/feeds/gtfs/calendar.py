"""The dates on which each service runs, and the dates that a version covers."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs.fields import counts_of, days_of, is_blank, is_repeat, positions_in
from bustr_transit.feeds.gtfs.sheets import WEEKDAYS, Sheets

_ADDED, _REMOVED = 1, 2
# Feeds write "always" as 19700101 or 99991231. Their days are listed only within these years.
_EARLIEST, _LATEST = np.array(["2000-01-01", "2059-12-31"], "datetime64[D]").astype(int)


@dataclass(frozen=True, eq=False)
class Calendar:
    weekly: pa.Table  # the sound rows of calendar.txt
    exceptions: pa.Table  # and of calendar_dates.txt

    @classmethod
    def read(cls, sheets: Sheets) -> "Calendar":
        return cls(_read_weekly(sheets), _read_exceptions(sheets))

    @property
    def service_ids(self) -> pa.ChunkedArray:
        return pa.chunked_array(
            self.weekly["service_id"].chunks + self.exceptions["service_id"].chunks, pa.string()
        )

    def expand(self, service_ids: pa.Array) -> tuple[pa.Table, tuple[date, date] | None]:
        """These services' dates, sorted; and the first and last date that the calendar speaks for.

        Those ends need not be days of service: a weekday timetable that starts on a Sunday is in force then.
        """
        weekly = self.weekly.filter(pc.is_in(self.weekly["service_id"], service_ids))
        runs_on = np.column_stack([counts_of(weekly[name]) == 1 for name in WEEKDAYS])
        first = np.maximum(days_of(weekly["start_date"]), _EARLIEST).astype(int)
        last = np.minimum(days_of(weekly["end_date"]), _LATEST).astype(int)
        counts = np.where(runs_on.any(axis=1), np.maximum(last - first + 1, 0), 0)
        row = np.repeat(np.arange(len(counts)), counts)
        day = np.arange(len(row)) + (first - (np.cumsum(counts) - counts))[row]
        regular = _keys(positions_in(weekly["service_id"], service_ids)[row], day)
        regular = regular[runs_on[row, (day + 3) % 7]]  # day 0 was a Thursday

        exceptions = self.exceptions.filter(pc.is_in(self.exceptions["service_id"], service_ids))
        days = days_of(exceptions["date"]).astype(int)
        keys = _keys(positions_in(exceptions["service_id"], service_ids), days)
        added = counts_of(exceptions["exception_type"]) == _ADDED
        service, day = np.divmod(np.union1d(np.setdiff1d(regular, keys[~added]), keys[added]), _LATEST + 1)

        dates = pa.table(
            {"service_id": service_ids.take(service), "service_date": day.astype("datetime64[D]")}
        )
        ends = np.concatenate([first[counts > 0], last[counts > 0], days[added]]).astype("datetime64[D]")
        return dates, (ends.min().item(), ends.max().item()) if len(day) else None


def _keys(service: np.ndarray, day: np.ndarray) -> np.ndarray:
    return service * (_LATEST + 1) + day


def _read_weekly(sheets: Sheets) -> pa.Table:
    rows = sheets["calendar.txt"]
    flags = np.column_stack([counts_of(rows[name].fill_null("0")) for name in WEEKDAYS])
    kept = sheets.sift(
        "calendar.txt",
        rows,
        missing_id=is_blank(rows["service_id"]),
        bad_date=~(days_of(rows["start_date"]) <= days_of(rows["end_date"])),
        bad_value=~(flags.max(axis=1) <= 1),
    )
    return rows.filter(kept)


def _read_exceptions(sheets: Sheets) -> pa.Table:
    rows = sheets["calendar_dates.txt"]
    days = days_of(rows["date"])
    dated = (days >= _EARLIEST) & (days <= _LATEST)
    typed = np.isin(counts_of(rows["exception_type"]), (_ADDED, _REMOVED))
    kept = sheets.sift(
        "calendar_dates.txt",
        rows,
        missing_id=is_blank(rows["service_id"]),
        bad_date=~dated,
        bad_value=~typed,
        duplicate=is_repeat(positions_in(rows["service_id"], rows["service_id"]), days, among=dated & typed),
    )
    return rows.filter(kept)
