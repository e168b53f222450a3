"""Settle which of an agency's files its config names, and with which settings, so that all can be read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.families import group_families
from bustr.onboarding.init.recognise import TRIP_UPDATES, is_question, try_reading
from bustr.onboarding.init.recognised import (
    Found,
    LeftOut,
    Proposal,
    Recognised,
    list_feeds,
    list_inputs,
    word_fault,
)
from bustr.onboarding.inputs import INPUTS, OF_BUSES, PLANNED_SHARE
from bustr.onboarding.places import find_nearest_zone, list_places
from bustr_transit.arrow import to_epoch_s
from bustr_transit.timetable import Feed, find_feed_in_force
from schemas.table import Table
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.driven import LISTED_STOPS
from schemas.tables.observations import REPORTED_VISITS, ROAD_LINKS, ROAD_PROFILES, ROAD_SPEEDS
from schemas.weeks import service_day_origin_s

_DATE_ORDERS = {"dmy": "day first", "mdy": "month first"}
_OPTIONAL_COLUMNS = ("columns.route_id", "columns.trip_id")


@dataclass
class FileSelection:
    """One agency's files, some of which get left out, and the guesses that it takes to read the rest."""

    found: Found
    proposals: list[Proposal] = field(default_factory=list)

    def leave_out(self, files: dict[str, Recognised], reason: str) -> None:
        """Take files out of the config."""
        self.found |= dict.fromkeys(files, LeftOut(reason))


def select_inputs(found: Found) -> FileSelection:
    """Choose among one agency's recognised files."""
    selection = FileSelection(dict(found))
    feeds = list_feeds(found)
    for setting in OF_BUSES:
        _agree_on_columns(selection, setting, feeds)
    _settle_date_order(selection, feeds)
    _leave_out_refused(selection)
    _leave_out_planned_times(selection, feeds)
    _leave_out_unplaced_speeds(selection)
    _choose_source_of_times(selection)
    _keep_largest(selection, "osm", "another extract is larger, and osm takes one")
    _keep_largest(selection, "stops", "another list of stops is longer, and stops takes one")
    for kind in list_inputs(selection.found, "stops").values():
        zone = find_nearest_zone(np.median(list_places(kind.rows[LISTED_STOPS]), axis=0))
        selection.proposals.append(Proposal("timezone", zone, "that zone's city is the nearest to the stops"))
    return selection


def _read_again(
    files: dict[str, Recognised], proposals: Sequence[Proposal], feeds: Sequence[Feed]
) -> dict[str, Recognised]:
    """Try files with these settings, unless they were tried with the same before."""
    settings = {proposal[:2] for proposal in proposals}
    tried = {
        kind: kind if {p[:2] for p in kind.proposals} == settings else try_reading(kind, proposals, feeds)
        for kind in set(files.values())
    }
    return {path: tried[kind] for path, kind in files.items()}


def _count_sound_bytes(files: dict[str, Recognised]) -> int:
    return sum(kind.file.size for kind in files.values() if not kind.fault or is_question(kind.fault))


def _agree_on_columns(selection: FileSelection, setting: str, feeds: Sequence[Feed]) -> None:
    """Choose the one set of guesses, since a config has one for all its files, that reads the most."""
    files = list_inputs(selection.found, setting)
    own = [kind.proposals for kind in sorted(files.values(), key=lambda kind: -kind.file.size)]
    distinct = list({tuple(proposal[:2] for proposal in each): each for each in own}.values())
    pooled = tuple({proposal.key: proposal for each in reversed(distinct) for proposal in each}.values())
    needed = tuple(proposal for proposal in pooled if proposal.key not in _OPTIONAL_COLUMNS)
    trials = {each: _read_again(files, each, feeds) for each in dict.fromkeys([pooled, needed, *distinct])}
    best = max(trials, key=lambda each: _count_sound_bytes(trials[each]))
    selection.found |= trials[best]
    selection.proposals += best


def _settle_date_order(selection: FileSelection, feeds: Sequence[Feed]) -> None:
    """Propose the order of 03/04/2024 that puts the files' days in the timetable, and closest together."""
    files = list_inputs(selection.found, *INPUTS)
    if not any(kind.fault and "date_order = " in kind.fault.remedy for kind in files.values()):
        return
    trials = {}
    for order, words in _DATE_ORDERS.items():
        proposal = Proposal("date_order", order, f"the files' days fit best when read {words}")
        trials[proposal] = _read_again(files, [*selection.proposals, proposal], feeds)
    misfits = {proposal: _measure_misfit(set(tried.values()), feeds) for proposal, tried in trials.items()}
    if len(set(misfits.values())) > 1:
        best = min(misfits, key=misfits.__getitem__)
        selection.found |= trials[best]
        selection.proposals.append(best)


def _measure_misfit(files: set[Recognised], feeds: Sequence[Feed]) -> tuple[int, ...]:
    """Count the files refused, the rows set aside and the days with no timetable; then the span in days."""
    dated = (kind.rows.get(table := INPUTS[kind.setting].table, table.empty()) for kind in files)
    times = (rows["event_time" if "event_time" in rows.column_names else "service_date"] for rows in dated)
    days = {day for each in times for day in pc.unique(each.cast(pa.date32())).drop_null().to_pylist()}
    return (
        sum(bool(kind.fault) for kind in files),
        sum(len(kind.rows.get(REJECTED_ROWS, ())) for kind in files),
        sum(not find_feed_in_force(feeds, day) for day in days) if feeds else 0,
        (max(days) - min(days)).days if days else 0,
    )


def _leave_out_refused(selection: FileSelection) -> None:
    """Leave out the files that their reader refuses, if the config can do without them.

    Some stay, for the user to mend: one that only needs a setting, one of a series, and the only ones of
    their kind.
    """
    for settings in (("gtfs",), OF_BUSES):
        files = list_inputs(selection.found, *settings)
        if not _count_sound_bytes(files):
            continue
        for family in group_families(files):
            if not _count_sound_bytes({path: files[path] for path in family}) or settings == ("gtfs",):
                for path in family:
                    if (fault := files[path].fault) and not is_question(fault):
                        selection.found[path] = LeftOut(word_fault(fault, files[path].file))


def _leave_out_planned_times(selection: FileSelection, feeds: Sequence[Feed]) -> None:
    """Leave out a timetable that was written out by date, lest it be mixed with what the buses did."""
    files = list_inputs(selection.found, *OF_BUSES)
    planned = {kind for kind in set(files.values()) if feeds and _is_planned(kind, feeds)}
    if planned != set(files.values()):
        copies = {path: kind for path, kind in files.items() if kind in planned}
        selection.leave_out(copies, "stop times that equal the timetable, so planned and not observed")


def _is_planned(kind: Recognised, feeds: Sequence[Feed]) -> bool:
    """Tell whether a file's stop times are nearly all among those that the GTFS has for their trips."""
    visits = kind.rows.get(REPORTED_VISITS, REPORTED_VISITS.empty())
    if not (len(visits) and (feed := find_feed_in_force(feeds, day := visits["service_date"][0].as_py()))):
        return False
    visits = visits.filter(pc.field("service_date") == day)
    times = pc.coalesce(visits["actual_arrival_time"], visits["actual_departure_time"])
    clocks_s = to_epoch_s(times) - service_day_origin_s(day, feed.timezone)
    named = pc.coalesce(visits["trip_id_scheduled"], visits["trip_id_performed"])
    trips = feed.trips.take(pc.index_in(named, feed.trips["trip_id"]))
    due = zip(clocks_s, trips["arrivals_s"].to_pylist(), trips["departures_s"].to_pylist(), strict=True)
    equal = sum(
        bool(arrivals_s) and at_s in arrivals_s + departures_s for at_s, arrivals_s, departures_s in due
    )
    return equal >= PLANNED_SHARE * len(visits)


def _leave_out_unplaced_speeds(selection: FileSelection) -> None:
    """Leave out speeds if no file places their links, and lines on a map if no file gives their speeds."""
    files = list_inputs(selection.found, "traffic")
    if any(kind.fault for kind in files.values()):
        files = _read_again(files, [Proposal("speed_unit", "km/h", "any unit shows the links")], ())
    if any(kind.fault for kind in files.values()):
        return

    links = {kind: _list_links(kind, ROAD_LINKS) for kind in set(files.values())}
    speeds = {kind: _list_links(kind, ROAD_SPEEDS) | _list_links(kind, ROAD_PROFILES) for kind in links}
    usable = set[str]().union(*links.values()) & set[str]().union(*speeds.values())
    for path, kind in files.items():
        if speeds[kind] and usable.isdisjoint(speeds[kind]):
            selection.leave_out({path: kind}, "speeds, but no file says where their road links are")
        elif not speeds[kind] and usable.isdisjoint(links[kind]):
            selection.leave_out({path: kind}, "lines on a map, with no speeds for them")


def _list_links(kind: Recognised, table: Table) -> set[str]:
    return set(kind.rows.get(table, table.empty())["link_id"].to_pylist())


def _choose_source_of_times(selection: FileSelection) -> None:
    """Leave out what a run would pass over or trip on, given the best account that there is of the buses."""
    positions, visits = (list_inputs(selection.found, setting) for setting in OF_BUSES)
    if list_inputs(selection.found, "stops"):
        if not visits:
            selection.leave_out(list_inputs(selection.found, "stops"), "a list of stops; positions need GTFS")
        elif positions:
            selection.leave_out(positions, "positions, which need GTFS; the stop times do not")
    elif positions:
        doubtful = {path: kind for path, kind in visits.items() if kind.format == TRIP_UPDATES or kind.fault}
        selection.leave_out(doubtful, "stop times, which are not needed beside positions")
    for setting, key in zip(OF_BUSES, ("columns.", "visit_columns."), strict=True):
        if not list_inputs(selection.found, setting):
            selection.proposals = [each for each in selection.proposals if not each.key.startswith(key)]


def _keep_largest(selection: FileSelection, setting: str, reason: str) -> None:
    files = list_inputs(selection.found, setting)
    largest = max(files, key=lambda path: files[path].file.size, default=None)
    selection.leave_out({path: kind for path, kind in files.items() if path != largest}, reason)
