"""Tell the times that were observed from a timetable's and from forecasts, among a table's columns."""

from enum import IntEnum
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s, to_floats
from bustr_transit.clock import DAY_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.clocks import read_clock_s
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_numbers
from bustr_transit.feeds.visits import names
from bustr_transit.feeds.visits.merging import TIMES, number_groups
from schemas.errors import InputError

DELAY_OF = dict(zip(TIMES, ("arrival_delay", "departure_delay"), strict=True))
# The fields of which a table needs one.
VISIT_TIMES = (*TIMES, "event_time", *DELAY_OF.values())

# Observed times fall on the minute once in sixty. This many that do are rounded, or a timetable's.
_MIN_ROUND_TIMES = 6
# Further apart than this, two columns are not two accounts of one visit.
_SAME_VISIT_S = 1800.0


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
            date_column = self.columns.get("service_date")
            if not date_column and (clock_s := read_clock_s(self._batch, column)) is not None:
                return clock_s
            return to_epoch_s(read_instants(self._batch, column, "UTC", date_column))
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

    def _is_round(self, column: str) -> bool:
        """Tell whether nearly all of a column's times fall on the minute."""
        times_s = self._read_s(column)
        times_s = times_s[np.isfinite(times_s)]
        return len(times_s) >= _MIN_ROUND_TIMES and np.mean(times_s % 60 == 0) > 0.9

    def _repeats_daily(self, column: str) -> bool:
        """Tell whether a trip is at a stop at the very same time of day on different days."""
        keys = [self.columns.get("trip_id_performed"), self.columns.get("stop_id")]
        if not all(keys):
            return False
        call, times_s = number_groups(self._batch.rows, list(filter(None, keys))), self._read_s(column)
        order = np.lexsort((times_s, call))
        steps_s = np.diff(times_s[order])[np.diff(call[order]) == 0]
        steps_s = steps_s[steps_s > DAY_S / 2]
        return len(steps_s) >= _MIN_ROUND_TIMES and np.mean(steps_s % DAY_S == 0) > 0.9

    def _is_beside(self, column: str, other: str) -> bool:
        """Tell whether two columns could be two accounts of the same visits."""
        apart_s = np.abs(self._read_s(column) - self._read_s(other))
        apart_s = apart_s[np.isfinite(apart_s)]
        # One may be in UTC and the other local, and zones differ by whole half hours.
        return bool(apart_s.any() and np.percentile(apart_s, 90) - np.percentile(apart_s, 10) < _SAME_VISIT_S)

    def _looks_planned(self, column: str, other: str) -> bool:
        """Tell whether a column looks like a timetable beside another, which does not."""
        return any(test(column) and not test(other) for test in (self._is_round, self._repeats_daily))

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
            passed = (c for c in candidates if c != self.columns.get(side) and not self._says(c, "open|clos"))
            is_beaten |= side in self.columns and _Account.UNSTATED in map(self._classify, passed)
        for side, other_side in (TIMES, TIMES[::-1]):
            column, other = self.columns.get(side), self.columns.get(other_side)
            if column and other and not is_named[side] and self._classify(column) == _Account.UNSTATED:
                is_other_sure = is_named[other_side] or self._classify(other) != _Account.UNSTATED
                is_door = self._says(column, "open|clos")
                if is_other_sure and not is_door and (is_beaten or self._looks_planned(column, other)):
                    del self.columns[side]
        if not any(is_named.values()):
            self._doubt_plain_sides()

    def _take_best(self, field: str, candidates: list[str]) -> None:
        """Take the likeliest of some columns, or note a doubt if nothing tells two of them apart."""
        likely = [
            column
            for column in candidates
            if self._classify(column) == _Account.OBSERVED
            or not any(self._looks_planned(column, c) and self._is_beside(column, c) for c in candidates)
        ]
        if not likely:
            return

        def rank(column: str) -> tuple[_Account, bool, bool]:
            is_aliased = any(column in aliased for aliased in self._aliased.values())
            return self._classify(column), not is_aliased, self._says(column, names.STAMP)

        best, *others = sorted(likely, key=rank)
        if rank(best)[1] and any(rank(c) == rank(best) and self._is_beside(c, best) for c in others):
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
            if is_rival and self._looks_planned(plain[0], other) and self._is_beside(plain[0], other):
                self.columns = {field: column for field, column in self.columns.items() if field not in TIMES}
                self.doubts[TIMES[0]] = other
                return

    def _choose_delays(self) -> None:
        """Take each delay that is to be added to a planned time, or that a forecast may have for a time."""
        if self.doubts or "event_time" in self.columns:
            return
        has_times = self.columns.keys() & TIMES
        for side in TIMES:
            delays = [column for column in self._delays if self._find_side(column) == side]
            delays = delays or [
                c for c in self._delays if not self._find_side(c) and side == self._lone_side()
            ]
            if not delays or not self._counts_seconds(delays[0]):
                continue
            planned = [
                c for c in self._times if self._find_side(c) == side and self._classify(c) == _Account.PLANNED
            ]
            planned += [c for c in self._list_sideless() if self._classify(c) == _Account.PLANNED]
            column = self.columns.get(side)
            if (
                column
                and side not in self._batch.agency.visit_columns
                and self._lacks_delay(column, delays[0])
            ):
                self.planned |= {side}
            elif not has_times and planned:
                self.columns[side] = planned[0]
                self.planned |= {side}
            elif has_times and (not column or self._classify(column) == _Account.OBSERVED):
                continue
            self.columns[DELAY_OF[side]] = delays[0]
        if self.planned:  # the other side is the timetable's too
            self.columns = {f: c for f, c in self.columns.items() if f not in TIMES or f in self.planned}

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

    def _lacks_delay(self, column: str, delay: str) -> bool:
        """Tell whether a plain time is the timetable's, by its being round or daily whatever the delay."""
        delays_s = to_floats(read_numbers(self._batch, delay))
        if self._classify(column) != _Account.UNSTATED or not np.nansum(np.abs(delays_s)):
            return False
        return self._repeats_daily(column) or (self._is_round(column) and np.nansum(delays_s % 60) > 0)

    def _choose_stamp(self) -> None:
        """Take the column that says when each forecast was made, if the times are forecasts."""
        times = [self.columns[field] for field in VISIT_TIMES if field in self.columns]
        if "forecast_time" in self.columns or not times or self._classify(times[0]) == _Account.OBSERVED:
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
        order = np.lexsort((stamps_s, visit))
        steps_s = np.diff(stamps_s[order])[np.diff(visit[order]) == 0]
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
