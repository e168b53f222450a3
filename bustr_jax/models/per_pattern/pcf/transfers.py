"""Where riders can change between patterns, and the journeys that this allows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bustr_jax.models.per_pattern.patterns import PatternInfo, explain_shortfall
from bustr_transit.geometry import Plane
from schemas.config.tasks import Tasks
from schemas.ids import content_id

_WALKING_MPS = 1.2
# Anybody would walk a shorter ride, and the paper's rides are some tens of stops.
_FEWEST_LINKS, _MOST_LINKS = 3, 25
_MOST_RIDES = 3  # as in the paper


class Leg(NamedTuple):
    line: PatternInfo
    board: int  # stop indexes
    alight: int


Journey = tuple[Leg, ...]


def walk_s(before: Leg, after: Leg) -> float:
    return float(_distances_m(before.line, after.line)[before.alight, after.board]) / _WALKING_MPS


def find_journeys(lines: Sequence[PatternInfo], tasks: Tasks) -> list[Journey]:
    """Half with transfers, if there are that many, and the rest single rides."""
    settings = tasks.pcf
    changing: list[Journey] = []
    newest: list[Journey] = [(Leg(line, 0, line.links),) for line in lines]
    for _ in range(_MOST_RIDES - 1):
        extended = (
            _extend(journey, line, settings.transfer_within_m) for journey in newest for line in lines
        )
        changing += (newest := [journey for journey in extended if journey])
    changing.sort(key=lambda journey: content_id(*(leg.line.pattern_id for leg in journey)))
    # The ends of a pattern are where a bus is most often lost, so a single ride is its middle.
    single = [(Leg(line, line.links // 8, line.links - line.links // 8),) for line in lines]
    changing = changing[: max(settings.journeys // 2, settings.journeys - len(single))]
    return [*map(_shorten, changing), *single][: settings.journeys]


def rank_connected(lines: Sequence[PatternInfo], tasks: Tasks) -> Iterator[PatternInfo]:
    """Busiest first, but one that meets an earlier one goes before any that does not."""
    waiting = [line for line in lines if not explain_shortfall(line, tasks.min_runs)]
    ranked: list[PatternInfo] = []

    def meets_ranked(line: PatternInfo) -> bool:
        pairs = [(a, b) for other in ranked for a, b in ((line, other), (other, line))]
        return any(_extend((Leg(a, 0, a.links),), b, tasks.pcf.transfer_within_m) for a, b in pairs)

    while waiting:
        ranked.append(next(filter(meets_ranked, waiting), waiting[0]))
        waiting.remove(ranked[-1])
        yield ranked[-1]
    yield from (line for line in lines if explain_shortfall(line, tasks.min_runs))


def _extend(journey: Journey, line: PatternInfo, within_m: float) -> Journey | None:
    """Change to another route at the nearest pair of stops that leaves a ride on both."""
    *earlier, last = journey
    if any((leg.line.agency_id, leg.line.route_name) == (line.agency_id, line.route_name) for leg in journey):
        return None
    first = last.board + _FEWEST_LINKS
    distances_m = _distances_m(last.line, line)[first:, :-_FEWEST_LINKS]
    if distances_m.min(initial=np.inf) > within_m:
        return None
    alight, board = map(int, np.unravel_index(distances_m.argmin(), distances_m.shape))
    return (*earlier, last._replace(alight=first + alight), Leg(line, board, line.links))


def _shorten(journey: Journey) -> Journey:
    first, *middle, last = journey
    first = first._replace(board=max(first.board, first.alight - _MOST_LINKS))
    return (first, *middle, last._replace(alight=min(last.alight, last.board + _MOST_LINKS)))


def _distances_m(one: PatternInfo, other: PatternInfo) -> np.ndarray:
    plane = Plane(one.latitudes[0], one.longitudes[0])
    return cdist(*(plane.to_metres(line.latitudes, line.longitudes) for line in (one, other)))
