"""Situations that test the choice of trip, and empty running."""

from tests.bustr_transit.matching.situations.bus import Bus
from tests.bustr_transit.matching.situations.lines import BACK, BOTH_WAYS, EAST, LOOP, OUT, WEST, declare
from tests.bustr_transit.matching.situations.timetable import Line, Trip, every

KINDS = []

_LAPS = [Trip(LOOP, minutes, block="laps") for minutes in (0, 22, 44)]


@declare(KINDS, _LAPS)
def first_id_left_on_for_later_laps(rng):
    bus = Bus.ready_for(_LAPS[0], rng)
    for lap in _LAPS:
        bus.serve(lap, shown=False)
    return [bus.rest(240)]


@declare(KINDS, _LAPS, ids=("trip",))
def next_id_shown_a_lap_early(rng):
    bus = Bus.ready_for(_LAPS[0], rng).show(_LAPS[1])
    return [bus.serve(_LAPS[0], shown=False).serve(_LAPS[1]).serve(_LAPS[2]).rest(240)]


_EXPRESS = Line("express", EAST.points, stops_m=[0, 3000, 6000])


@declare(KINDS, every(30, EAST) + every(60, _EXPRESS, first=15))
def express_on_the_street_of_a_local(rng):
    express = Trip(_EXPRESS, 15)
    return [Bus.ready_for(express, rng).serve(express).rest(240)]


_THROUGH = Line("through", [(0, 0), (6000, 0)])
_FIRST_HALF, _SECOND_HALF = Line("first", [(0, 0), (3000, 0)]), Line("second", [(3000, 0), (6000, 0)])
_HALVES = [Trip(_FIRST_HALF, 12), Trip(_SECOND_HALF, 29)]


@declare(KINDS, every(30, _THROUGH) + _HALVES)
def two_trips_end_to_end(rng):
    return [Bus.ready_for(_HALVES[0], rng).serve(_HALVES[0]).serve(_HALVES[1]).rest(240)]


_ONWARD = Line("onward", [(5100, 900), (5100, 4900)], route="2")


@declare(KINDS, every(30, EAST) + every(30, _ONWARD, first=17))
def ids_change_before_a_shared_stop(rng):
    onward = Trip(_ONWARD, 17)
    bus = Bus.ready_for(OUT, rng).serve(OUT)
    return [bus.show(onward, at_s=bus.now_s - rng.uniform(30, 150)).rest(20).serve(onward).rest(240)]


_BRANCH = Line("branch", [(0, 0), (2200, 0), (2200, -3800)], route="2")


@declare(KINDS, BOTH_WAYS + every(30, _BRANCH, first=12), ids=("trip",))
def right_trip_under_a_wrong_route(rng):
    trip = Trip(_BRANCH, 12)
    return [Bus.ready_for(trip, rng).show(trip, route="1").serve(trip, shown=False).rest(240)]


@declare(KINDS, every(30, EAST) + every(30, WEST, first=25))
def empty_drive_back_along_the_line(rng):
    bus = Bus.ready_for(OUT, rng).serve(OUT).rest(60).drive_empty(WEST.between(0, 6000))
    return [bus.serve(Trip(EAST, 30)).rest(240)]


@declare(KINDS, _LAPS)
def empty_drive_to_the_start_of_a_loop(rng):
    from_m = rng.uniform(2000, 4500)
    bus = Bus(rng, LOOP.at(from_m), -720).show(_LAPS[0]).drive_empty(LOOP.between(from_m, 6000))
    return [bus.serve(_LAPS[0]).rest(240)]


@declare(KINDS, BOTH_WAYS)
def empty_drives_from_and_to_the_garage(rng):
    garage, joins_m = (1500, -1500), 4500
    bus = Bus(rng, garage, -600).show(OUT).drive_empty([*WEST.at(joins_m), *WEST.between(joins_m, 6000)])
    return [bus.serve(OUT).rest(30).serve(BACK).rest(150).drive_empty([(1500, 0), garage]).rest(240)]
