"""Situations that test the times: bad pings, terminals and holds."""

import numpy as np

from tests.bustr_transit.matching.situations.bus import Bus
from tests.bustr_transit.matching.situations.lines import BACK, BOTH_WAYS, EAST, LOOP, OUT, WEST, declare
from tests.bustr_transit.matching.situations.timetable import Line, Trip, every

KINDS = []


def _drive_both_ways(rng, out=OUT, back=BACK, **outward):
    return Bus.ready_for(out, rng).serve(out, **outward).rest(30).serve(back).rest(240)


def _spoil_one(bus, at_s, move):
    """Put the ping after `at_s` wherever `move` says, given its time."""

    def spoil(pings):
        row = pings.find(at_s)
        pings.spoil([row], move(pings.time_s[[row]]))

    bus.spoilers.append(spoil)
    return [bus]


def _spoil_one_in_four(bus, move, at_random):
    def spoil(pings):
        numbers = np.arange(len(pings.time_s))
        is_bad = bus.rng.random(len(numbers)) < 0.25 if at_random else numbers % 4 == bus.rng.integers(4)
        pings.spoil(is_bad, move(pings.time_s[is_bad]))

    bus.spoilers.append(spoil)
    return [bus]


def _age(bus):
    """Positions that are all between one and five minutes old."""
    age_s = bus.rng.uniform(60, 300)
    return lambda time_s: bus.locate(time_s - age_s)


def _scatter(bus):
    """Positions that are 200 m to 3 km out, in any direction."""

    def move(time_s):
        angles, errors_m = bus.rng.uniform((0, 200), (2 * np.pi, 3000), (len(time_s), 2)).T
        return bus.locate(time_s) + (errors_m * [np.cos(angles), np.sin(angles)]).T

    return move


@declare(KINDS, BOTH_WAYS)
def nothing_amiss(rng):
    return [_drive_both_ways(rng)]


@declare(KINDS, BOTH_WAYS)
def one_old_ping(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one(bus, rng.uniform(100, 1800), _age(bus))


@declare(KINDS, BOTH_WAYS)
def one_wild_ping(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one(bus, rng.uniform(0, 1800), _scatter(bus))


@declare(KINDS, BOTH_WAYS)
def one_ping_at_a_terminal(rng):
    terminal = EAST.at(rng.choice(EAST.stops_m[[0, -1]]))
    return _spoil_one(_drive_both_ways(rng), rng.uniform(250, 800), lambda _: terminal)


@declare(KINDS, BOTH_WAYS)
def one_ping_further_down_the_road(rng):
    bus, ahead_s = _drive_both_ways(rng), rng.uniform(30, 300)
    return _spoil_one(bus, rng.uniform(100, 900), lambda time_s: bus.locate(time_s + ahead_s))


@declare(KINDS, BOTH_WAYS)
def every_fourth_ping_wild(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one_in_four(bus, _scatter(bus), at_random=False)


@declare(KINDS, BOTH_WAYS)
def every_fourth_ping_old(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one_in_four(bus, _age(bus), at_random=False)


@declare(KINDS, BOTH_WAYS)
def a_quarter_of_pings_old(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one_in_four(bus, _age(bus), at_random=True)


@declare(KINDS, BOTH_WAYS)
def a_quarter_of_pings_wild(rng):
    bus = _drive_both_ways(rng)
    return _spoil_one_in_four(bus, _scatter(bus), at_random=True)


@declare(KINDS, BOTH_WAYS)
def stray_ping_in_a_dwell(rng):
    stop = rng.integers(1, 12)
    bus = _drive_both_ways(rng, dwells_s={stop: rng.uniform(240, 360)})
    ahead = EAST.at(EAST.stops_m[stop] + rng.choice([50, 100, 200, 400]))
    return _spoil_one(bus, bus.services[0].arrivals_s[stop] + rng.uniform(20, 100), lambda _: ahead)


@declare(KINDS, BOTH_WAYS)
def stray_ping_in_a_layover(rng):
    bus = _drive_both_ways(rng)
    ahead = WEST.at(rng.choice([50, 100, 200, 400]))
    return _spoil_one(bus, rng.uniform(1150, 1350), lambda _: ahead)


@declare(KINDS, every(22, LOOP))
def old_pings_on_a_loop(rng):
    first, second = Trip(LOOP, 0), Trip(LOOP, 22)
    bus = _drive_both_ways(rng, first, second)
    return _spoil_one_in_four(bus, _age(bus), at_random=False)


@declare(KINDS, BOTH_WAYS)
def queue_before_the_last_stop(rng):
    return [_drive_both_ways(rng, queue=(EAST.stops_m[-1] - rng.uniform(70, 240), rng.uniform(120, 330)))]


@declare(KINDS, BOTH_WAYS)
def queue_after_the_first_stop(rng):
    return [_drive_both_ways(rng, queue=(rng.uniform(70, 240), rng.uniform(120, 240)))]


@declare(KINDS, BOTH_WAYS)
def layover_in_a_bay_past_the_first_stop(rng):
    bay_m = rng.uniform(50, 200)
    bus = Bus(rng, EAST.at(0), rng.uniform(-900, -500)).show(OUT).rest(30).drive_empty(EAST.at(bay_m), 5)
    return [bus.serve(OUT, from_m=bay_m).rest(240)]


_STATION = Line("station", [(0, 0), (0, 70), (70, 70), (70, -70), (5800, -70)])


@declare(KINDS, every(30, _STATION))
def layover_down_the_road(rng):
    trip, rest_m = Trip(_STATION, 0), rng.uniform(550, 1200)
    bus = Bus(rng, (0, 0), rng.uniform(-1400, -900)).show(trip).rest(30)
    bus.drive_empty(_STATION.between(0, rest_m), 8).rest(until_s=-60 - rest_m / 8)
    return [bus.drive_empty([(70, -62), (0, -62), (0, 0)], 8).serve(trip).rest(240)]


_LONG_EAST = Line("east", [(0, 0), (8000, 0)], stops_m=range(2000, 6001, 500))
_LONG_WEST = Line("west", [(8000, 8), (0, 8)], stops_m=range(2000, 6001, 500), direction=1)


@declare(KINDS, every(20, _LONG_EAST) + every(20, _LONG_WEST))
def shapes_longer_than_their_trips(rng):
    return [_drive_both_ways(rng, Trip(_LONG_EAST, 0), Trip(_LONG_WEST, 20))]


@declare(KINDS, every(20, _LONG_EAST) + every(20, _LONG_WEST))
def layover_beyond_the_last_stop(rng):
    out, back, turn_m = Trip(_LONG_EAST, 0), Trip(_LONG_WEST, 20), rng.uniform(6200, 7000)
    bus = Bus.ready_for(out, rng).serve(out).rest(20).drive_empty([(turn_m, 0)], 8).rest(until_s=1050)
    return [bus.drive_empty([(turn_m, 8), (6000, 8)], 8).serve(back).rest(240)]


_THERE_AND_BACK = Line("lollipop", [(0, 0), (2996, 0), (2996, 8), (0, 8)], waits_s={6: 600})
_VIA_HUB = Line("hub", EAST.points, waits_s={2: 480, 9: 180})


@declare(KINDS, every(30, _THERE_AND_BACK))
def hold_at_the_far_end(rng):
    trip = Trip(_THERE_AND_BACK, 0)
    return [Bus.ready_for(trip, rng).serve(trip).rest(240)]


@declare(KINDS, every(15, _VIA_HUB) + every(15, WEST, first=35))
def holds_on_the_way(rng):
    return [_drive_both_ways(rng, Trip(_VIA_HUB, 0), Trip(WEST, 35))]


_TWICE = Line("twice", EAST.points, stops_m=sorted([0, 3000, 6000, *EAST.stops_m]))


@declare(KINDS, every(15, _TWICE) + every(15, WEST, first=25))
def stops_on_two_rows(rng):
    return [_drive_both_ways(rng, Trip(_TWICE, 0), dwells_s={7: rng.uniform(20, 240)})]


@declare(KINDS, BOTH_WAYS)
def vehicle_id_changes_in_mid_trip(rng):
    return [_drive_both_ways(rng).rename("bus-2", rng.uniform(300, 800))]
