"""The streets that most situations share, and how a kind of situation is declared."""

from tests.bustr_transit.matching.situations.judge import IDS, Kind
from tests.bustr_transit.matching.situations.timetable import Line, Trip, every

_STREET = [(0, 0), (2200, 0), (2200, 900), (5100, 900)]
EAST = Line("east", _STREET)
WEST = Line("west", [(x - 8, y + 8) for x, y in _STREET[::-1]], direction=1)
LOOP = Line("loop", [(0, 0), (1500, 0), (1500, 1500), (0, 1500), (0, 0)])

OUT, BACK = Trip(EAST, 0), Trip(WEST, 25)
BOTH_WAYS = every(15, EAST) + every(15, WEST, first=25)


def declare(kinds, trips, ids=IDS):
    """Add the decorated script to a list of kinds, under its own name."""

    def add(script):
        kinds.append(Kind(script.__name__, trips, script, ids))
        return script

    return add
