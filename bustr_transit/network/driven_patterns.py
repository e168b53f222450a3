"""Work out a route's patterns from the sequences of stops that its buses reported, gaps and all."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

StopIds = tuple[str, ...]
Places = Mapping[str, Sequence[float]]  # each stop's position, in metres

# A stop that fewer of the passing buses call at is more likely a wrong id than a request stop.
_MIN_CALL_SHARE = 0.05
# Going by a stop that adds less than this is a bend in the same road; more is a deviation.
_DEVIATION_M = 250.0
# If this many buses leave a deviation out, for each that drives it, they did not merely fail to report it.
_SHORTCUT_SHARE = 0.25
# A sequence that fewer of a route's trips drive is a mistake, unless it goes where no pattern does.
_MIN_PATTERN_SHARE = 0.02
# Tracking often starts late or ends early. A short turn needs this many trips for each full one.
_MIN_SHORT_TURN_SHARE = 0.1
# An express leaves out this many stops. One or two are request stops.
_MIN_SKIPPED_STOPS = 3
# What is this many times as common as missed stops would make it, or this unlikely by them, is by design.
_OVER_CHANCE, _CHANCE = 3, 0.001
# A rare trip gets a pattern of its own if this many of its hops are on no other.
_MIN_NEW_HOPS = 3


def find_driven_patterns(sequences: Mapping[StopIds, int], places: Places) -> dict[StopIds, int]:
    """Find one route's patterns, given how many trips reported each sequence, and count their trips.

    First each trip gets back the stops that it missed, from the trips that did report them. The sequences
    that are then common are the patterns: each direction, branch, express and short turn.
    """
    filler = _GapFiller(sequences, places)
    reports: dict[StopIds, Counter[StopIds]] = defaultdict(Counter)  # by what they were filled to
    for stops, trips in sequences.items():
        reports[filler.fill(stops)][stops] = trips
    passed = sum(len(stops) * own.total() for stops, own in reports.items())
    missed_share = 1 - sum(len(stops) * trips for stops, trips in sequences.items()) / max(passed, 1)
    filled: Counter[StopIds] = Counter()
    for stops, own in reports.items():
        filled.update(_separate_services(stops, own, missed_share))

    min_trips = max(2, _MIN_PATTERN_SHARE * filled.total())
    longest_first = sorted(filled, key=lambda stops: (-len(stops), -filled[stops], stops))
    patterns: dict[StopIds, int] = {}
    for stops in (stops for stops in longest_first if filled[stops] >= min_trips):
        parents = [pattern for pattern in patterns if is_within(stops, pattern)]
        if all(_is_own_service(stops, parent, filled, missed_share, places) for parent in parents):
            patterns[stops] = filled[stops]
    for stops in (stops for stops in longest_first if filled[stops] < min_trips):
        if _count_new_hops(stops, patterns) >= min(_MIN_NEW_HOPS, len(stops) - 1):
            patterns[stops] = filled[stops]
    return patterns


def is_within(stops: StopIds, pattern: StopIds) -> bool:
    """Tell whether a pattern has all these stops in this order, perhaps with others between."""
    remaining = iter(pattern)
    return all(stop in remaining for stop in stops)


class _GapFiller:
    """Puts into a hop from one stop to another the stops that other trips reported on the way."""

    def __init__(self, sequences: Mapping[StopIds, int], places: Places) -> None:
        self._places = places
        self._hops: dict[str, Counter[str]] = defaultdict(Counter)  # from a stop, the trips to each next one
        self._calls: Counter[str] = Counter()
        self._between: dict[tuple[str, str], StopIds] = {}
        for stops, trips in sequences.items():
            for here, there in pairwise(stops):
                self._hops[here][there] += trips
                self._calls[there] += trips

    def fill(self, stops: StopIds) -> StopIds:
        """Return a trip's stops with those that it missed."""
        hops = ((*self._find_between(here, there), there) for here, there in pairwise(stops))
        return (stops[0], *(stop for hop in hops for stop in hop))

    def _find_between(self, here: str, there: str) -> StopIds:
        if (here, there) not in self._between:
            missed = [stop for stop in sorted(self._hops[here]) if self._was_passed(here, stop, there)]
            stop = max(missed, key=lambda stop: self._count_via(here, stop, there), default=None)
            # Both halves are shorter than the hop, so this ends.
            self._between[here, there] = (
                ()
                if stop is None
                else (*self._find_between(here, stop), stop, *self._find_between(stop, there))
            )
        return self._between[here, there]

    def _count_via(self, here: str, stop: str, there: str) -> int:
        return min(self._hops[here][stop], self._hops[stop][there])

    def _was_passed(self, here: str, stop: str, there: str) -> bool:
        direct, via = self._hops[here][there], self._count_via(here, stop, there)
        if not via or self._calls[stop] < _MIN_CALL_SHARE * direct:
            return False
        hop_m, to_m, on_m = (
            _measure_m(ends, self._places) for ends in ((here, there), (here, stop), (stop, there))
        )
        is_shortcut = to_m + on_m - hop_m > _DEVIATION_M and direct > max(1, _SHORTCUT_SHARE * via)
        return max(to_m, on_m) < hop_m and not is_shortcut


def _separate_services(filled: StopIds, reports: Counter[StopIds], missed_share: float) -> Counter[StopIds]:
    """Count the trips that were filled to one sequence, leaving out the stops that they skip by design.

    An express skips several stops together, far more often than their separate rates of misses explain.
    """
    total, calls = reports.total(), Counter[str]()
    for stops, trips in reports.items():
        calls.update(dict.fromkeys(stops, trips))
    if missed_share**total < _CHANCE:  # what none of them reported belongs to another branch
        filled = tuple(stop for stop in filled if calls[stop])
    services = Counter({filled: total})
    for stops, trips in reports.items():
        if trips >= max(2, _MIN_SHORT_TURN_SHARE * total) and len(filled) - len(stops) >= _MIN_SKIPPED_STOPS:
            chance = math.prod(1 - calls[stop] / total for stop in set(filled).difference(stops))
            if trips > _OVER_CHANCE * chance * total:
                services.update({stops: trips, filled: -trips})
    return +services


def _is_own_service(
    stops: StopIds, parent: StopIds, trips: Mapping[StopIds, int], missed_share: float, places: Places
) -> bool:
    """Tell whether trips that leave out some of a pattern's stops are too many to have just missed them."""
    lacking = len(parent) - len(stops)
    # The parent's own count is of the trips that happened to report both its ends.
    by_chance = trips[parent] * missed_share**lacking
    if trips[stops] < max(_MIN_SHORT_TURN_SHARE * trips[parent], _OVER_CHANCE * by_chance):
        return False
    first = parent.index(stops[0])
    last = len(parent) - parent[::-1].index(stops[-1])
    if last - first == len(stops) or parent[-len(stops) :] == stops or parent[: len(stops)] == stops:
        return lacking > 1  # a terminal is the stop that is most often missed
    saved_m = _measure_m(parent[first:last], places) - _measure_m(stops, places)
    return saved_m > _DEVIATION_M or lacking >= _MIN_SKIPPED_STOPS


def _count_new_hops(stops: StopIds, patterns: Iterable[StopIds]) -> int:
    """Count a trip's hops that no pattern makes, even with other stops between."""
    new = set(pairwise(stops))
    for pattern in patterns:
        last = {stop: at for at, stop in enumerate(pattern)}
        first = {stop: at for at, stop in reversed(list(enumerate(pattern)))}
        new = {(here, there) for here, there in new if first.get(here, math.inf) >= last.get(there, -1)}
    return len(new)


def _measure_m(stops: StopIds, places: Places) -> float:
    return sum(math.dist(places[here], places[there]) for here, there in pairwise(stops))
