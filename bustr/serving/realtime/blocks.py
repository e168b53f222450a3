"""Carry a bus's lateness on to the next trips of its block."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date

from bustr.serving.realtime.forecasts import TripForecast

# A late bus still lets its riders off and turns round, unless the timetable allows less than this.
_TURN_S = 60.0
# After this long without a sight of it, nothing says that a bus is still working its block.
_FORGET_AFTER_S = 3600.0

Block = tuple[date, str]


class BlockFollower:
    """Remembers the latest trip on which each block's bus was seen."""

    def __init__(self) -> None:
        self._latest: dict[Block, TripForecast] = {}

    def observe(self, tracked: Iterable[TripForecast], now_s: float) -> None:
        """Take in the forecasts of the trips that have a bus. A bus that has left its block frees it."""
        by_due = sorted(tracked, key=lambda forecast: forecast.due_s[0])
        busy = {forecast.trip.vehicle_id for forecast in by_due}
        self._latest = {
            block: last
            for block, last in self._latest.items()
            if last.trip.vehicle_id not in busy and now_s - (last.trip.seen_s or 0) < _FORGET_AFTER_S
        }
        self._latest |= {block: forecast for forecast in by_due if (block := _find_block(forecast))}

    def list_blocks(self, day: date) -> list[str]:
        """List the ids of a service day's blocks that have a bus."""
        return [block_id for on, block_id in self._latest if on == day]

    def follow(
        self, untracked: Iterable[TripForecast], seen: set[str], now_s: float
    ) -> Iterator[TripForecast]:
        """Give each trip with no bus its block's, and start it no sooner than that bus can.

        `seen` names the trips that a bus is on now. Such a bus cannot have started its next trip yet.
        """
        latest = dict(self._latest)
        for forecast in sorted(untracked, key=lambda forecast: forecast.due_s[0]):
            block = _find_block(forecast)
            if block and (before := latest.get(block)) and before.due_s[0] < forecast.due_s[0]:
                is_in_sight = self._latest[block].trip.name in seen
                turn_s = min(_TURN_S, max(0.0, forecast.due_s[0] - before.due_s[-1]))
                ready_s = max(before.end_s + turn_s, now_s if is_in_sight else 0.0)
                seen_s = before.trip.seen_s if is_in_sight else None
                trip = replace(forecast.trip, vehicle_id=before.trip.vehicle_id, seen_s=seen_s)
                forecast = forecast.delay(max(0.0, ready_s - forecast.due_s[0]))
                latest[block] = forecast = replace(forecast, trip=trip)
            yield forecast


def _find_block(forecast: TripForecast) -> Block | None:
    """Only a plain trip has a place in a block: the departures of a frequency-based one need many buses."""
    block_id = forecast.timetable["block_id"] if forecast.timetable else None
    return (forecast.trip.day, block_id) if block_id and forecast.trip.start_s is None else None
