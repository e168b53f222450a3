"""Tell the times that were observed from a timetable's and from forecasts, among a table's columns."""

from enum import IntEnum
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s, to_floats
from bustr_transit.clock import DAY_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.times import read_dates, read_instants
from bustr_transit.feeds.values import read_numbers
from bustr_transit.feeds.visits import names
from bustr_transit.feeds.visits.merging import TIMES, number_groups
from bustr_transit.feeds.visits.service_days import read_times_of_day_s
from schemas.errors import InputError

DELAY_OF = dict(zip(TIMES, ("arrival_delay", "departure_delay"), strict=True))
# The fields of which a table needs one.
VISIT_TIMES = (*TIMES, "event_time", *DELAY_OF.values())

# Observed times fall on the minute once in sixty. This many that do are rounded, or a timetable's.
_MIN_ROUND_TIMES = 6
# Further apart than this, two columns are not two accounts of one visit.
_SAME_VISIT_S = 1800.0
_ZONE_STEP_S = 1800  # of which the offsets of nearly all time zones are multiples


class _Account(IntEnum):
    """What a column of times is, the best first."""

    OBSERVED = 0
    UNSTATED = 1
    FORECAST = 2
    PLANNED = 3


class TimeColumns:
    """Chooses a table's columns of times, given those of its other fields.

    `columns` has both, by field. `doubts` has the field that is left open, if any, with the likeliest column.
    `planned` has the fields whose column is a timetable's, to which a delay is to be added.
    """

    def __init__(self, batch: SourceBatch, columns: dict[str, str], spare: list[str]) -> None:
        self._batch, self._read_s = batch, cache(self._parse_s)
        self.columns = dict(columns)
        self.doubts: dict[str, str | None] = {}
        self.planned: frozenset[str] = frozenset()
        self._aliased = {
            side: [column for column in map(batch.find, aliases) if column in spare]
            for side, aliases in names.TIME_ALIASES.items()
        }
        self._times = [column for column in spare if self._holds_times(column)]
        self._delays = [column for column in spare if self._says(column, names.DELAY)]
        if not self._choose_event_time():
            self._choose_sides()
        self._choose_delays()
        if not self.columns.keys() & VISIT_TIMES and not self.doubts:
            self.doubts[TIMES[0]] = None
        self._choose_stamp()

    def _says(self, column: str, pattern: str) -> bool:
        return names.has_words(self._batch, column, pattern)

    def _parse_s(self, column: str) -> np.ndarray:
        """Read a column as seconds, in no zone, to compare it with others. It is all NaN if it is unclear."""
        try:
            if (clock_s := read_times_of_day_s(self._batch, column)) is None:
                return to_epoch_s(read_instants(self._batch, column, "UTC", self.columns.get("service_date")))
            days = read_dates(self._batch, self.columns.get("service_date"))
            return clock_s + DAY_S * np.nan_to_num(to_floats(days.cast(pa.int32())))
        except InputError:
            return np.full(len(self._batch.rows), np.nan)

    def _find_side(self, column: str) -> str | None:
        sides = [side for side in TIMES if column in self._aliased[side]]
        sides = sides or [side for side, words in names.SIDE_WORDS.items() if self._says(column, words)]
        return sides[0] if len(sides) == 1 else None

    def _holds_times(self, column: str) -> bool:
        if any(column in aliased for aliased in self._aliased.values()):
            return True
        if self._says(column, names.NOT_A_VISIT_TIME):
            return False
        side, values = self._find_side(column), self._batch.rows[column].drop_null()
        if side and self._says(column, names.TIME) and self._says(column, names.OBSERVED):
            return True
        # A count of seconds looks like any other number, so that takes a header to go by.
        is_worded = side or self._says(
            column, f"{names.TIME}|{names.OBSERVED}|{names.PLANNED}|{names.FORECAST}"
        )
        spelling = r"\d" if is_worded else r"\d:\d\d|^1\d{9}(\d{3})?(\.\d+)?$"
        if not pc.any(pc.match_substring_regex(values[:50].cast(pa.string()), spelling)).as_py():
            return bool(side and not len(values))
        times_s = self._read_s(column)
        is_timed = np.isfinite(times_s).any() and np.nanmax(times_s % DAY_S) > 0
        return is_timed or bool(side and self._says(column, names.TIME))

    def _classify(self, column: str) -> _Account:
        for account, words in ((_Account.PLANNED, names.PLANNED), (_Account.OBSERVED, names.OBSERVED)):
            if self._says(column, words):
                return account
        return _Account.FORECAST if self._says(column, names.FORECAST) else _Account.UNSTATED

    def _repeats_daily(self, times_s: np.ndarray) -> bool:
        """Tell whether a trip is at a stop at the very same time of day on different days."""
        if not self.columns.keys() >= {"trip_id_performed", "stop_id"}:
            return False
        call = number_groups(self._batch.rows, [self.columns["trip_id_performed"], self.columns["stop_id"]])
        steps_s = _list_steps_s(call, times_s)
        return _are_multiples(steps_s[steps_s > DAY_S / 2], DAY_S)

    def _looks_planned(self, times_s: np.ndarray, others_s: np.ndarray) -> bool:
        """Tell whether some times are round or daily, as a timetable's, while others near them are not."""
        is_round = _are_multiples(times_s, 60) and not _are_multiples(others_s, 60)
        is_daily = self._repeats_daily(times_s) and not self._repeats_daily(others_s)
        return (is_round or is_daily) and _are_rivals(times_s, others_s)

    def _gives_way(self, column: str, other: str) -> bool:
        """Tell whether a column looks like the timetable beside another."""
        return self._looks_planned(self._read_s(column), self._read_s(other))

    def _list_sideless(self) -> list[str]:
        sideless = (c for c in self._times if not self._find_side(c) and not self._says(c, names.SURE_STAMP))
        return sorted(sideless, key=lambda column: (self._classify(column), self._says(column, names.STAMP)))

    def _choose_event_time(self) -> bool:
        """Take one time for each row, if the table has a row for each event or no better. Tell whether so."""
        named = sorted({self.columns[field] for field in ("event_time", *TIMES) if field in self.columns})
        sided = [self._classify(column) for column in self._times if self._find_side(column)]
        if "event_type" in self.columns and len(named) == 1 and not self._find_side(named[0]):
            self.columns = {f: c for f, c in self.columns.items() if f not in TIMES} | {
                "event_time": named[0]
            }
        if named:
            return "event_time" in self.columns
        candidates = [column for column in self._list_sideless() if self._classify(column) < _Account.PLANNED]
        best = min(map(self._classify, candidates), default=_Account.PLANNED)
        best_sided = min(sided, default=_Account.PLANNED)
        # Beside a forecast arrival, a plain time is when the forecast was made.
        if best >= best_sided or (best, best_sided) == (_Account.UNSTATED, _Account.FORECAST):
            return False
        forecasts = [column for column in candidates if self._classify(column) == _Account.FORECAST]
        if best == _Account.UNSTATED and forecasts and self._says(candidates[0], names.STAMP):
            candidates = forecasts
        self._take_best("event_time", candidates)
        return True

    def _choose_sides(self) -> None:
        self.columns.pop("event_type", None)
        is_named = {side: side in self.columns for side in TIMES}
        # If a plain `arrival_time` gives way, a plain `departure_time` is the timetable's too.
        is_beaten = False
        for side in TIMES:
            aliased = self._aliased[side]
            candidates = aliased + [c for c in self._times if self._find_side(c) == side and c not in aliased]
            if not is_named[side]:
                self._take_best(side, [c for c in candidates if self._classify(c) < _Account.PLANNED])
            passed = (c for c in candidates if c != self.columns.get(side) and not self._says(c, names.DOOR))
            is_beaten |= side in self.columns and _Account.UNSTATED in map(self._classify, passed)
        for side, other_side in (TIMES, TIMES[::-1]):
            column, other = self.columns.get(side), self.columns.get(other_side)
            if column and other and not is_named[side] and self._classify(column) == _Account.UNSTATED:
                is_other_sure = is_named[other_side] or self._classify(other) != _Account.UNSTATED
                is_door = self._says(column, names.DOOR)
                if is_other_sure and not is_door and (is_beaten or self._gives_way(column, other)):
                    del self.columns[side]
        if not any(is_named.values()):
            self._doubt_plain_sides()

    def _take_best(self, field: str, candidates: list[str]) -> None:
        """Take the likeliest of some columns, or note a doubt if nothing tells two of them apart."""
        likely = [
            column
            for column in candidates
            if self._classify(column) == _Account.OBSERVED
            or not any(self._gives_way(column, c) for c in candidates)
        ]
        if not likely:
            return

        def rank(column: str) -> tuple[_Account, bool, bool]:
            is_aliased = any(column in aliased for aliased in self._aliased.values())
            return self._classify(column), not is_aliased, self._says(column, names.STAMP)

        best, *others = sorted(likely, key=rank)
        equals_s = (self._read_s(column) for column in others if rank(column) == rank(best))
        if rank(best)[1] and any(_are_rivals(self._read_s(best), each_s) for each_s in equals_s):
            self.doubts[TIMES[0] if field == "event_time" else field] = best
        else:
            self.columns[field] = best

    def _doubt_plain_sides(self) -> None:
        """Doubt a plain arrival or departure that looks like a timetable beside a time with another name."""
        plain = [self.columns[side] for side in TIMES if side in self.columns]
        if not plain or any(self._classify(column) != _Account.UNSTATED for column in plain):
            return
        for other in self._list_sideless():
            is_rival = self._classify(other) < _Account.PLANNED and not self._is_stamp(other, plain[0])
            if is_rival and self._gives_way(plain[0], other):
                self.columns = {field: column for field, column in self.columns.items() if field not in TIMES}
                self.doubts[TIMES[0]] = other
                return

    def _choose_delays(self) -> None:
        """Take each delay that is to be added to a planned time, or that a forecast may have for a time."""
        if self.doubts or "event_time" in self.columns:
            return
        has_times = bool(self.columns.keys() & TIMES)
        for side in TIMES:
            delays = (c for c in self._delays if (self._find_side(c) or self._lone_side()) == side)
            if delay := next(delays, None):
                self._take_delay(side, delay, has_times)
        if self.planned:  # the other side is the timetable's too
            self.columns = {f: c for f, c in self.columns.items() if f not in TIMES or f in self.planned}

    def _take_delay(self, side: str, delay: str, has_times: bool) -> None:
        column, delays_s = self.columns.get(side), to_floats(read_numbers(self._batch, delay))
        is_plain = column and self._classify(column) == _Account.UNSTATED
        if column and is_plain and side not in self._batch.agency.visit_columns:
            lacks_delay = self._looks_planned(self._read_s(column), self._read_s(column) + delays_s)
        else:
            lacks_delay = False
        if not self._counts_seconds(delay):
            if lacks_delay:
                self.doubts[side] = self.columns.pop(side)
            return
        candidates = [c for c in self._times if self._find_side(c) == side] + self._list_sideless()
        planned = [c for c in candidates if self._classify(c) == _Account.PLANNED]
        if lacks_delay or (planned and not has_times):
            self.columns[side] = column or planned[0]
            self.planned |= {side}
        elif has_times and (not column or self._classify(column) == _Account.OBSERVED):
            return
        self.columns[DELAY_OF[side]] = delay

    def _lone_side(self) -> str:
        """Return the side that a delay with no side belongs to: the first that the table has a time for."""
        return next((side for side in TIMES if side in map(self._find_side, self._times)), TIMES[0])

    def _counts_seconds(self, delay: str) -> bool:
        """Tell whether a delay is known to be in seconds: GTFS-Realtime's are, and minutes stay small."""
        if self._says(delay, " min"):
            return False
        is_stated = self._says(delay, " (s|sec|secs|seconds) | (arrival|departure) delay $")
        sizes = np.abs(to_floats(read_numbers(self._batch, delay)))
        return is_stated or np.mean(sizes > 60) > 0.1

    def _choose_stamp(self) -> None:
        """Take the column that says when each forecast was made, if the times are forecasts."""
        times = [self.columns[field] for field in VISIT_TIMES if field in self.columns]
        if "forecast_time" in self.columns or not times:
            return
        if self._says(times[0], f"{names.OBSERVED}|{names.DOOR}"):
            return
        spare = [column for column in self._batch.rows.column_names if column not in self.columns.values()]
        stamps = [column for column in spare if self._says(column, names.SURE_STAMP)]
        stamps += [column for column in self._times if column in spare and self._is_stamp(column, times[0])]
        if stamps:
            self.columns["forecast_time"] = stamps[0]

    def _is_stamp(self, column: str, time_column: str) -> bool:
        """Tell by a table's shape whether a column is the time of a snapshot of forecasts.

        Then either one visit has several such times, or they come before the times of the visits.
        """
        trip, stop = self.columns.get("trip_id_performed"), self.columns.get("stop_id")
        stop = stop or self.columns.get("trip_stop_sequence")
        if not (trip and stop) or self._find_side(column) or self._classify(column) == _Account.PLANNED:
            return False
        stamps_s = self._read_s(column)
        visit = number_groups(self._batch.rows, [trip, stop])
        steps_s = _list_steps_s(visit, stamps_s)
        if (
            "event_type" not in self.columns
            and ((steps_s > 0) & (steps_s < _SAME_VISIT_S / 2)).sum() > len(visit) / 3
        ):
            return True
        if not self._says(column, names.STAMP):
            return False
        ahead_s = self._read_s(time_column) - stamps_s
        ahead_s = ahead_s[np.isfinite(ahead_s)]
        is_shared = number_groups(self._batch.rows, [trip, column]).max() + 1 < len(visit) / 1.5
        # Nothing is observed before it happens, but a snapshot may also keep the stops just passed.
        is_ahead = not ahead_s.size or np.mean(ahead_s > 0) > (0.5 if is_shared else 0.9)
        return bool(is_ahead) or self._classify(time_column) == _Account.FORECAST


def _are_multiples(values_s: np.ndarray, unit_s: int) -> bool:
    """Tell whether nearly all of some values are whole multiples, and they are too many for chance."""
    values_s = values_s[np.isfinite(values_s)]
    return len(values_s) >= _MIN_ROUND_TIMES and bool(np.mean(values_s % unit_s == 0) > 0.9)


def _are_rivals(times_s: np.ndarray, others_s: np.ndarray) -> bool:
    """Tell whether two columns give different accounts of the same visits, and not one in two zones."""
    apart_s = (times_s - others_s)[np.isfinite(times_s - others_s)]
    if not (apart_s % _ZONE_STEP_S).any():
        return False
    return bool(np.percentile(apart_s, 90) - np.percentile(apart_s, 10) < _SAME_VISIT_S)


def _list_steps_s(group: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """List the gaps between each group's successive times."""
    order = np.lexsort((times_s, group))
    return np.diff(times_s[order])[np.diff(group[order]) == 0]
