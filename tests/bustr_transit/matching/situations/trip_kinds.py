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


@declare(KINDS, BOTH_WAYS)
def last_id_left_on_for_the_way_back(rng):
    return [Bus.ready_for(OUT, rng).serve(OUT).rest(30).serve(BACK, shown=False).rest(240)]


@declare(KINDS, every(30, EAST) + every(30, _ONWARD, first=17))
def ids_change_after_a_shared_stop(rng):
    onward = Trip(_ONWARD, 17)
    bus = Bus.ready_for(OUT, rng).serve(OUT).rest(20).serve(onward, shown=False)
    return [bus.show(onward, at_s=bus.services[1].departures_s[0] + rng.uniform(30, 150)).rest(240)]


@declare(KINDS, every(30, EAST) + every(60, _EXPRESS, first=12))
def late_local_leaves_at_the_time_of_the_express(rng):
    return [Bus.ready_for(OUT, rng).serve(OUT, late_s=rng.uniform(660, 780)).rest(240)]


@declare(KINDS, [*every(30, _THROUGH), Trip(_FIRST_HALF, 12), Trip(_SECOND_HALF, 23)])
def two_trips_end_to_end_with_a_brief_layover(rng):
    first, second = Trip(_FIRST_HALF, 12), Trip(_SECOND_HALF, 23)
    return [Bus.ready_for(first, rng).serve(first).rest(150).serve(second).rest(240)]


@declare(KINDS, every(10, EAST))
def late_bus_just_ahead_of_the_next(rng):
    late, next_one = Trip(EAST, 0), Trip(EAST, 10)
    return [
        Bus.ready_for(late, rng, "late").serve(late, late_s=rng.uniform(420, 500)).rest(240),
        Bus.ready_for(next_one, rng, "next").serve(next_one).rest(240),
    ]


_SHUTTLES = [
    Trip(line, 10 * n + at, f"bus{n % 4}") for n in range(-4, 9) for line, at in ((EAST, 0), (WEST, 20))
]


@declare(KINDS, _SHUTTLES)
def bus_falls_a_headway_behind_on_its_block(rng):
    out, back, again = Trip(EAST, 0), Trip(WEST, 20), Trip(EAST, 40)
    bus = Bus.ready_for(out, rng).serve(out).rest(30).serve(back, late_s=rng.uniform(540, 620))
    return [bus.rest(30).serve(again, late_s=rng.uniform(420, 480)).rest(240)]


@declare(KINDS, every(30, EAST) + every(30, WEST, first=18))
def empty_drive_back_beside_a_bus_in_service(rng):
    back = Trip(WEST, 18)
    bus = Bus.ready_for(OUT, rng).serve(OUT).rest(90).drive_empty(WEST.between(0, 6000))
    other = Bus.ready_for(back, rng, "other").serve(back).rest(240)
    return [bus.serve(Trip(EAST, 30)).rest(240), other]


@declare(KINDS, every(30, _THROUGH) + _HALVES)
def empty_drive_along_the_line_to_a_short_trip(rng):
    trip = _HALVES[1]
    bus = Bus(rng, (0, 0), trip.leaves_s - 600).show(trip).drive_empty([(3000, 0)])
    return [bus.serve(trip).rest(240)]


@declare(KINDS, every(30, _THROUGH) + _HALVES)
def empty_drive_along_the_line_after_a_short_trip(rng):
    trip = _HALVES[0]
    return [Bus.ready_for(trip, rng).serve(trip).rest(180).drive_empty([(5000, 0), (5000, -1500)]).rest(240)]


class _Extra(Trip):
    """Service that no timetable lists."""

    id = None


@declare(KINDS, [OUT, Trip(WEST, 120)])
def extra_service_back_on_no_trip(rng):
    return [Bus.ready_for(OUT, rng).serve(OUT).rest(30).serve(_Extra(WEST, 22), shown=False).rest(240)]


_ROUNDS = [OUT, BACK, Trip(EAST, 45), Trip(WEST, 70)]


@declare(KINDS, BOTH_WAYS, ids=("trip",))
def first_id_left_on_all_day(rng):
    bus = Bus.ready_for(OUT, rng)
    for trip in _ROUNDS:
        bus.serve(trip, shown=False).rest(60)
    return [bus.rest(240)]


@declare(KINDS, every(22, LOOP), ids=("trip",))
def next_id_shown_from_halfway_round(rng):
    laps = [Trip(LOOP, minutes) for minutes in (0, 22, 44)]
    bus = Bus.ready_for(laps[0], rng)
    for lap in laps:
        bus.serve(lap, shown=False).show(Trip(LOOP, lap.minutes + 22), at_s=bus.now_s - rng.uniform(300, 700))
    return [bus.rest(240).drive_empty([(-1500, -500)])]


@declare(KINDS, every(22, LOOP))
def empty_drive_round_part_of_the_loop_after_the_last_lap(rng):
    lap = Trip(LOOP, 0)
    bus = Bus.ready_for(lap, rng).serve(lap).rest(rng.uniform(120, 360))
    return [bus.drive_empty([*LOOP.between(0, 3000), (1500, 3500)], speed_mps=10).rest(240)]


@declare(KINDS, every(30, _THROUGH) + _HALVES, ids=("trip",))
def two_trips_end_to_end_under_the_first_id(rng):
    return [Bus.ready_for(_HALVES[0], rng).serve(_HALVES[0]).serve(_HALVES[1], shown=False).rest(240)]


_THIRDS = [Trip(Line(f"third{n}", [(2000 * n, 0), (2000 * n + 2000, 0)]), 10 + 11 * n) for n in range(3)]


@declare(KINDS, every(30, _THROUGH) + _THIRDS)
def three_trips_end_to_end(rng):
    return [Bus.ready_for(_THIRDS[0], rng).serve(_THIRDS[0]).serve(_THIRDS[1]).serve(_THIRDS[2]).rest(240)]


@declare(KINDS, every(30, _THROUGH) + _HALVES)
def through_trip_held_up_where_the_short_ones_meet(rng):
    trip = Trip(_THROUGH, 0)
    return [Bus.ready_for(trip, rng).serve(trip, dwells_s={6: rng.uniform(90, 240)}).rest(240)]


@declare(KINDS, every(10, EAST), ids=("trip",))
def second_bus_shows_the_trip_of_the_first(rng):
    second = Trip(EAST, 10)
    copier = Bus.ready_for(second, rng, "copier").show(OUT).serve(second, shown=False)
    return [Bus.ready_for(OUT, rng).serve(OUT).rest(240), copier.rest(240)]


@declare(KINDS, every(10, EAST), ids=("trip",))
def bus_keeps_its_trip_though_far_off_its_time(rng):
    late_s = rng.choice([-420, 900, 1500, 2400])
    return [Bus(rng, (0, 0), late_s - 300).serve(OUT, late_s=late_s).rest(240)]


@declare(KINDS, every(30, EAST) + every(30, WEST, first=25))
def empty_drive_back_showing_the_next_trip(rng):
    again = Trip(EAST, 30)
    bus = Bus.ready_for(OUT, rng).serve(OUT).rest(60).show(again)
    return [bus.drive_empty(WEST.between(0, 6000), speed_mps=10).serve(again).rest(240)]


@declare(KINDS, [OUT])
def relief_bus_follows_on_no_trip(rng):
    relief = _Extra(EAST, 5)
    return [
        Bus.ready_for(OUT, rng).serve(OUT).rest(240),
        Bus.ready_for(relief, rng, "relief").serve(relief).rest(240),
    ]
