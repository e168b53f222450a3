"""Acts out a situation, matches its pings, and lists how the result differs from the truth."""

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import to_epoch_s
from bustr_transit.matching.links import compute_link_times
from bustr_transit.matching.matcher import Matcher
from schemas.config.matching import Matching
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAVERSALS
from tests.bustr_transit.matching.situations.timetable import build_network
from tests.bustr_transit.matching.town import EIGHT

INTERVALS_S = (5, 15, 30, 60, 120)
IDS = ("trip", "route", "none")

_RULES = Matching()
# A time may be wrong by this, plus half of the time between the sound pings on either side of it.
_SLACK_S = 20
# A traversal or link may hold this much of a layover, or one ping interval if that is more.
_MOST_OVERLAP_S = 60
# No bus of these situations drives at half of this speed.
_IMPOSSIBLE_MPS = 30
_JUDGED = {
    *("vehicle_id", "trajectory_id", "trip_id_scheduled", "stop_index"),
    *(
        "actual_arrival_time",
        "actual_departure_time",
        "departure_time",
        "running_s",
        "enter_time",
        "duration_s",
    ),
}


@dataclass
class Kind:
    """A timetable, and a script that returns the buses of one situation when given a random generator."""

    name: str
    trips: list
    script: Callable
    ids: tuple = IDS  # those with which the situation can arise

    @cached_property
    def matcher(self):
        return Matcher([build_network(self.trips)], _RULES)

    def judge_all(self, seeds):
        """Return the faults of each situation, by its ping interval, ids and seed."""
        return {key: self.judge(*key) for key in itertools.product(INTERVALS_S, self.ids, seeds)}

    def act(self, every_s, ids, seed):
        """Return the buses, their pings, and the matcher's tables."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), every_s, IDS.index(ids), seed])
        buses = self.script(rng)
        sent = [bus.send_pings(every_s) for bus in buses]
        rows = pa.concat_tables(bus.to_rows(pings, ids) for bus, pings in zip(buses, sent, strict=True))
        rows = rows.sort_by([("vehicle_id", "ascending"), ("event_time", "ascending")])
        return buses, sent, self.matcher.match_pings(rows)

    def judge(self, every_s, ids, seed):
        """Return the faults of one situation, as sentences. It is right if there are none."""
        buses, sent, tables = self.act(every_s, ids, seed)
        links = compute_link_times(tables[STOP_VISITS])
        faults = []
        if len(tables[MATCHED_PINGS]) + len(tables[REJECTED_ROWS]) != sum(len(one.time_s) for one in sent):
            faults.append("pings vanished")
        if (links["length_m"].to_numpy() > _IMPOSSIBLE_MPS * links["running_s"].to_numpy() + 1).any():
            faults.append("a link is driven at an impossible speed")
        for bus, pings in zip(buses, sent, strict=True):
            vehicles = {sign.vehicle for sign in bus.signs}
            visits = _read(tables[STOP_VISITS], vehicles)
            faults += _judge_visits(bus, pings.time_s[pings.is_sound], visits)
            trajectories = {visit["trajectory_id"] for visit in visits}
            own_links = [link for link in _read(links) if link["trajectory_id"] in trajectories]
            drives = [(link["departure_time"], link["running_s"]) for link in own_links]
            drives += [(row["enter_time"], row["duration_s"]) for row in _read(tables[TRAVERSALS], vehicles)]
            faults += _judge_drives(bus, np.reshape(drives, (-1, 2)), max(_MOST_OVERLAP_S, every_s))
        return faults


def _read(table, vehicles=None):
    """Rows as dictionaries, with instants as seconds after eight o'clock and NaN for none."""
    table = table.select([name for name in table.column_names if name in _JUDGED])
    for number, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            table = table.set_column(number, field.name, pa.array(to_epoch_s(table[number]) - EIGHT))
    return [row for row in table.to_pylist() if vehicles is None or row["vehicle_id"] in vehicles]


def _judge_visits(bus, sound_s, visits):
    """Every true visit is found once, on the right trip and at the right time, and no other is."""
    faults, unclaimed = [], list(visits)
    renamed_s = [b.from_s for a, b in itertools.pairwise(bus.signs) if a.vehicle != b.vehicle]
    for trip, arrivals_s, departures_s in bus.services:
        found = []
        for stop, stop_id in enumerate(trip.line.stop_ids):
            own = [
                visit
                for visit in unclaimed
                if (visit["trip_id_scheduled"], visit["stop_index"]) == (trip.id, stop)
            ]
            # If the vehicle id changes at a stop, one id has the arrival and the other the departure.
            own = list({visit["vehicle_id"]: visit for visit in own}.values())
            found += own
            unclaimed = [visit for visit in unclaimed if not any(visit is other for other in own)]
            for name, true_s in (("arrival", arrivals_s[stop]), ("departure", departures_s[stop])):
                got_s = np.fmin.reduce([visit[f"actual_{name}_time"] for visit in own], initial=np.nan)
                if fault := _judge_time(true_s, got_s, sound_s, renamed_s):
                    faults.append(f"{trip.id}: the {name} at stop {stop} ({stop_id}) is {fault}")
        if len({visit["trajectory_id"] for visit in found}) > 1 + len(renamed_s):
            faults.append(f"{trip.id} is split")
    if unclaimed:
        trips = {visit["trip_id_scheduled"] for visit in unclaimed}
        faults.insert(0, f"{len(unclaimed)} visits never happened, on {trips}")
    return faults


def _judge_time(true_s, got_s, sound_s, renamed_s):
    """A time may be missing only where one vehicle id has no sound pings close enough on both sides."""
    after = np.searchsorted(sound_s, true_s)
    if np.isnan(true_s) or after in (0, len(sound_s)):
        return None
    before_s, after_s = sound_s[after - 1 : after + 1]
    tolerance_s = _SLACK_S + (after_s - before_s) / 2
    if np.isnan(got_s):
        is_renamed = any(abs(at_s - true_s) <= _SLACK_S + after_s - before_s for at_s in renamed_s)
        return None if is_renamed or after_s - before_s > _RULES.max_gap_s else "missing"
    return f"{got_s - true_s:+.0f} s out" if abs(got_s - true_s) > tolerance_s else None


def _judge_drives(bus, drives, most_s):
    """No traversal or link holds a layover, and empty running is not timed."""
    starts_s, ends_s = drives[:, 0], drives.sum(axis=1)
    faults = []
    for from_s, to_s in bus.layovers:
        if (np.minimum(ends_s, to_s) - np.maximum(starts_s, from_s) > most_s).any():
            faults.append(f"the layover from {from_s:.0f} s is timed as driving")
    for from_s, to_s in bus.empty_runs:
        if drives[(starts_s >= from_s) & (ends_s <= to_s), 1].sum() > most_s:
            faults.append(f"the empty running from {from_s:.0f} s is timed as service")
    return faults
