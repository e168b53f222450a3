"""Which column of a table of positions is which: by its name, and failing that by its values."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import to_epoch_s, to_floats
from bustr_transit.clock import DAY_S
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.kinds import ValueKind, classify_columns
from bustr_transit.feeds.positions.columns import ALIASES, LAST_RESORTS, REQUIRED
from bustr_transit.feeds.times import read_instants
from bustr_transit.feeds.values import read_ids, read_numbers
from bustr_transit.feeds.vocabulary import translate
from schemas.errors import InputError

# Fewer rows than this may fit a role by chance.
MIN_ROWS_TO_JUDGE = 20
# Enough for each bus of a large fleet to appear several times.
_JUDGED_ROWS = 20_000
# No agency's buses are spread wider.
_MAX_SPREAD_DEG = 5
# A bus moves no farther between two pings than this, and the error of its GPS.
_TOP_SPEED_MPS, _GPS_ERROR_M = 40, 100
_MAX_JUMP_SHARE = 0.02
# In a snapshot, buses that share a depot or a pair that share a route could pass for one bus's track.
_DEPOT_M, _MIN_TRACK_ROWS = 1000, 5
_METRES_A_DEGREE = 111_200
# A header with one of these words is about something other than where the bus was, and when.
_OF_SOMETHING_ELSE = re.compile(
    r"stop|station|origin|dest|start|end\b|next|prev|arriv|depart|sched|plan|aimed|expect|predict|eta\b|valid"
    r"|receiv|server|servidor|insert|creat|fetch|poll|import|load|speed|bearing|heading|driver|trip"
)


class Guess(NamedTuple):
    """The column that a field is most likely in. One that is not certain needs the user's word."""

    column: str
    is_certain: bool = True


def guess_ping_columns(batch: SourceBatch, timezone: str | None = None) -> dict[str, Guess]:
    """Find the column of each field in `ALIASES` that has a likely one.

    `timezone`, the timetable's, hints which of two columns is the latitude. Pass the batch through
    `split_points` first if it may have both in one column.
    """
    named = batch.find_columns(ALIASES, setting="columns", within_paths=True)
    guesses = _guess_unnamed(batch, batch.find_columns(LAST_RESORTS, setting="columns") | named, timezone)
    if "vehicle_id" not in named and guesses.keys() >= set(REQUIRED) and _differs_by_row(batch, guesses):
        guesses |= _replace_row_id(batch, guesses)
    return guesses


def _guess_unnamed(batch: SourceBatch, named: Mapping[str, str], timezone: str | None) -> dict[str, Guess]:
    guesses = {field: Guess(column) for field, column in named.items()}
    if named.keys() >= set(REQUIRED) and not _may_lack_a_part(batch, named):
        return guesses
    kinds = classify_columns(batch)

    def list_spare(*wanted: ValueKind) -> list[str]:
        used = {guess.column for guess in guesses.values()}
        return [column for column, kind in kinds.items() if kind in wanted and column not in used]

    if "latitude" not in named and "longitude" not in named:
        guesses |= _guess_place(batch, list_spare("number"), timezone)
    guesses |= _guess_time(batch, named, kinds, list_spare("instant", "clock", "number"))
    if "vehicle_id" not in named and guesses.keys() >= {"latitude", "longitude", "event_time"}:
        guesses |= _guess_vehicle(batch, guesses, list_spare("number", "text"))
    return guesses


def _differs_by_row(batch: SourceBatch, guesses: Mapping[str, Guess]) -> bool:
    ids = _number_ids(batch, guesses["vehicle_id"].column)
    return ids is not None and ids.max(initial=-1) + 1 == len(ids)


def _replace_row_id(batch: SourceBatch, guesses: Mapping[str, Guess]) -> dict[str, Guess]:
    """Find the buses' column where a bare `id` only numbers the rows. In a snapshot there is none."""
    if (earlier := batch.inferred.get("column of vehicle_id", "")) in batch.titles:
        return {"vehicle_id": Guess(earlier)}
    if len(batch.rows) < MIN_ROWS_TO_JUDGE:
        return {}
    used = {guess.column for guess in guesses.values()}
    spare = [c for c, kind in classify_columns(batch).items() if kind in ("number", "text") and c not in used]
    return _guess_vehicle(batch, guesses, spare, must_travel=True)


def _may_lack_a_part(batch: SourceBatch, named: Mapping[str, str]) -> bool:
    """Tell whether the column of times may have only dates, only times of day, or only the snapshot's."""
    column = named["event_time"]
    if column == named.get("snapshot_time"):
        return True
    if "date" in named:
        return named["date"] == column
    first = batch.rows[column][:100].drop_null()[:1]
    is_plain = (
        pa.types.is_string(first.type) or pa.types.is_integer(first.type) or pa.types.is_time(first.type)
    )
    text = "".join(first.cast(pa.string()).to_pylist()) if is_plain else ""
    return bool(re.match(r"\d\d?:|\d{1,6}$|1899|1900", text))


def _is_plain(batch: SourceBatch, column: str) -> bool:
    return not _OF_SOMETHING_ELSE.search(" ".join(translate(batch.titles[column])))


def _choose(batch: SourceBatch, columns: Iterable[str]) -> Guess | None:
    """Choose the first column whose header does not speak against it. It is certain if there is no other."""
    columns = list(columns)
    # A long id can look like an epoch time.
    plain = [c for c in columns if _is_plain(batch, c) and "id" not in translate(batch.titles[c])]
    return Guess((plain or columns)[0], len(plain) == 1) if columns else None


def _read_floats(batch: SourceBatch, column: str) -> np.ndarray:
    return to_floats(read_numbers(batch, column, below_thousand=True))


def _guess_place(batch: SourceBatch, numeric: list[str], timezone: str | None) -> dict[str, Guess]:
    """Find two columns of degrees that stay within one region, and tell which is the latitude."""
    middles, fineness = {}, {}
    for column in numeric:
        values = _read_floats(batch.sample(1000), column)
        values = values[np.abs(values) > 0]
        if values.size and np.mean(values % 1 > 0) > 0.5:
            low, middle, high = np.percentile(values, [10, 50, 90])
            if abs(middle) <= 180 and high - low < _MAX_SPREAD_DEG:
                middles[column], fineness[column] = middle, np.mean(values.round(2) != values)
    finest = sorted(middles, key=lambda column: (not _is_plain(batch, column), -fineness[column]))[:2]
    if len(finest) < 2:
        return {}
    north, east = (column for column in middles if column in finest)
    if north.endswith("x") or east.endswith("y"):
        north, east = east, north
    orders = [order for order in ((north, east), (east, north)) if abs(middles[order[0]]) <= 90]
    if len(orders) == 2 and (city := locate_zones().get(timezone or "")):
        off_deg = {order: np.hypot(*(np.array([middles[c] for c in order]) - city)) for order in orders}
        orders.sort(key=off_deg.__getitem__)
    is_fine = max(map(fineness.__getitem__, finest)) > 0.5
    is_alone = [column for column in middles if _is_plain(batch, column)] in ([north, east], [east, north])
    is_certain = len(orders) == 1 and is_alone and is_fine
    return {
        field: Guess(column, is_certain)
        for order in orders[:1]
        for field, column in zip(("latitude", "longitude"), order, strict=True)
    }


@cache
def locate_zones() -> dict[str, tuple[float, float]]:
    """Return the latitude and longitude of each time zone's city."""
    table = files("tzdata").joinpath("zoneinfo/zone.tab").read_text("utf-8")
    found = re.findall(r"\t([-+]\d{4})\d*([-+]\d{5})\d*\t(\S+)", table)

    def to_degrees(text: str) -> float:  # such as -07923, for 79 degrees and 23 minutes west
        return int(text[:-2]) + int(text[0] + text[-2:]) / 60

    return {zone: (to_degrees(north), to_degrees(east)) for north, east, zone in found}


def _guess_time(
    batch: SourceBatch, named: Mapping[str, str], kinds: Mapping[str, ValueKind], spare: list[str]
) -> dict[str, Guess]:
    """Find the full times, or else the times of day and their dates, where the names leave them open."""
    time = Guess(named["event_time"]) if "event_time" in named else None
    if time is None or (kinds[time.column] == "date" and "event_time" not in batch.agency.columns):
        time = (
            _choose(batch, (column for column in spare if kinds[column] == "instant"))
            or _choose(
                batch, (column for column in spare if _holds_times_of_day(batch, column, kinds[column]))
            )
            or time
        )
    elif time.column == named.get("snapshot_time") and "event_time" not in batch.agency.columns:
        own = _choose(batch, (column for column in spare if kinds[column] == "instant"))
        time = own if own and own.is_certain else time
    if time is None:
        return {}
    date = _choose(batch, (column for column, kind in kinds.items() if kind == "date"))
    if date is None or "date" in named or kinds[time.column] not in ("clock", "number"):
        return {"event_time": time}
    # A clock that starts again at midnight would put a service day's small hours a day early.
    if kinds[time.column] == "clock" and re.search("serv|^op", date.column):
        date = date._replace(is_certain=False)
    return {"event_time": time, "date": date}


def _holds_times_of_day(batch: SourceBatch, column: str, kind: ValueKind) -> bool:
    if kind != "number" or not {"time", "seconds", "sec"} & set(translate(batch.titles[column])):
        return kind == "clock"
    return DAY_S / 24 < (pc.max(read_numbers(batch, column, below_thousand=True)).as_py() or 0) < 2 * DAY_S


def _guess_vehicle(
    batch: SourceBatch, guesses: Mapping[str, Guess], spare: list[str], must_travel: bool = False
) -> dict[str, Guess]:
    """Find the column whose values each follow one bus. Of several, a vehicle's id has the fewest values."""
    batch = batch.head(_JUDGED_ROWS)
    try:
        date = guesses["date"].column if "date" in guesses else None
        time_s = to_epoch_s(read_instants(batch, guesses["event_time"].column, "UTC", date))
        north, east = (_read_floats(batch, guesses[field].column) for field in ("latitude", "longitude"))
    except InputError:
        return {}
    track = np.c_[time_s, north * _METRES_A_DEGREE, east * np.cos(np.radians(north)) * _METRES_A_DEGREE]
    is_usable = np.isfinite(track).all(axis=1) & (north != 0)
    counts = {}
    for column in spare:
        buses = _number_ids(batch, column)
        if buses is None or (must_travel and not _travels(buses[is_usable], track[is_usable])):
            continue
        if _is_one_bus_each(buses[is_usable], track[is_usable]):
            counts[column] = int(buses.max()) + 1
    if not counts:
        return {}
    # A column that differs on every row follows no bus, unless the rows are one snapshot.
    recurring = [column for column, count in counts.items() if count <= len(time_s) / 3]
    best = min(counts, key=lambda column: (not _is_plain(batch, column), counts[column] == 1, counts[column]))
    has_several_buses = not _is_one_bus_each(np.zeros(is_usable.sum()), track[is_usable])
    is_certain = recurring == [best] and has_several_buses and is_usable.sum() >= MIN_ROWS_TO_JUDGE
    return {"vehicle_id": Guess(best, bool(is_certain) and _is_plain(batch, best))}


def _number_ids(batch: SourceBatch, column: str) -> np.ndarray | None:
    """Number a column's distinct values. Return None if it is often blank, or holds measurements."""
    try:
        ids = read_ids(batch, column)
    except InputError:
        return None
    if ids.null_count > len(ids) / 10 or pc.any(pc.match_substring_regex(ids, r"^-?\d*[.,]\d+$")).as_py():
        return None
    return ids.dictionary_encode().indices.fill_null(-1).to_numpy()


def _travels(buses: np.ndarray, track: np.ndarray) -> bool:
    """Tell whether the buses have many rows each, and some bus leaves the place where it was first seen."""
    _, firsts, bus = np.unique(buses, return_index=True, return_inverse=True)
    away_m = np.hypot(*(track - track[firsts[bus]])[:, 1:].T)
    return len(buses) >= _MIN_TRACK_ROWS * len(firsts) and bool((away_m > _DEPOT_M).any())


def _is_one_bus_each(buses: np.ndarray, track: np.ndarray) -> bool:
    """Tell whether each bus could drive from one of its rows of (time, north, east) to the next."""
    order = np.lexsort((track[:, 0], buses))
    steps = np.diff(track[order], axis=0)[np.diff(buses[order]) == 0]
    is_jump = np.hypot(steps[:, 1], steps[:, 2]) > _GPS_ERROR_M + _TOP_SPEED_MPS * steps[:, 0]
    return bool(is_jump.sum() <= _MAX_JUMP_SHARE * len(steps))
