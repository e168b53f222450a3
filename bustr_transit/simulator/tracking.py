"""What a tracking system makes of the buses' motion, with the truth beside it."""

from datetime import date

import numpy as np
import pyarrow as pa

from bustr_transit.arrow import to_timestamps
from bustr_transit.simulator.driving import Motion
from bustr_transit.simulator.itinerary import TRIPS, Itinerary, measure_shapes_m
from bustr_transit.simulator.service import DUTIES
from bustr_transit.simulator.streets import Borough, to_degrees

POLL_S = 40
_OLDEST_PING_S = 15
_NOISE_M = 6.0
# Among tall buildings a ping's error is several times worse.
_POOR_SIGNAL_SHARE, _POOR_SIGNAL_NOISE_M = 0.02, 22.0
_MISSED_SHARE, _OUTAGE_SHARE, _LONGEST_OUTAGE_POLLS = 0.02, 0.001, 15
_FAULT_SHARES = {"repeated": 0.01, "stale": 0.004, "jump": 0.001, "zero": 0.0005, "impossible": 0.0002}
_FAULTS = np.array([*_FAULT_SHARES, ""])
# Longer than a service day: adding it once a duty puts all duties on one rising clock.
_DUTY_SPAN_S = 200_000
_REPORTS_TRIP = np.array([trip.shape.route.reports_trips for trip in TRIPS])


class TrackingSystem:
    """Observes one borough's buses on one service day."""

    def __init__(self, borough: Borough, day: date, origin_s: int, plan: Itinerary, motion: Motion) -> None:
        self._borough, self._day, self._origin_s = borough, day, origin_s
        self._plan, self._motion = plan, motion
        self._along_m = measure_shapes_m(borough)[plan.shape_point]

    def draw_pings(self, random: np.random.Generator) -> pa.Table:
        """Draw every ping, with its truth beside it. `polled_s` is the snapshot that carries it."""
        duty, polled_s = self._draw_polls(random)
        count = len(duty)
        fault = _draw_faults(random, duty)
        time_s = polled_s - random.integers(0, _OLDEST_PING_S, count)
        time_s = time_s[np.arange(count) - (fault == "repeated")]
        behind, ahead, share = self._locate(duty, time_s)

        corners = self._borough.to_metres(self._plan.points)
        metres = corners[behind] + share[:, None] * (corners[ahead] - corners[behind])
        along_m = self._along_m[behind] + share * (self._along_m[ahead] - self._along_m[behind])
        state = np.select(
            [~self._plan.in_service[ahead], self._plan.stop_sequence[ahead] == 1, np.isnan(along_m)],
            ["garage", "layover", "detour"],
            "trip",
        )
        latitudes, longitudes = _add_gps_error(random, metres, fault)
        trip, off_duty = self._plan.trip[ahead], state == "garage"
        return pa.table(
            {
                "polled_s": self._origin_s + polled_s,
                "vehicle_id": self._make_vehicle_ids(duty),
                "event_time": self._to_timestamps(time_s),
                "latitude": latitudes,
                "longitude": longitudes,
                "reported_trip_id": self._make_trip_columns(trip, hidden=~_REPORTS_TRIP[trip])["trip_id"],
                "service_date": pa.repeat(self._day, count),
                "route_id": self._make_ids([duty.route.code for duty in DUTIES], duty),
                **self._make_trip_columns(trip, hidden=off_duty),
                "along_m": pa.array(along_m, from_pandas=True),
                "state": state,
                "fault": pa.array(fault, mask=fault == ""),
            }
        )

    def list_stop_visits(self) -> pa.Table:
        """List every stop that a bus reached. It arrives and leaves at once where nobody was waiting."""
        plan = self._plan
        at = np.flatnonzero(plan.stop_sequence)
        blocks, stop = np.unique(plan.block[at], return_inverse=True)
        return pa.table(
            {
                "service_date": pa.repeat(self._day, len(at)),
                "vehicle_id": self._make_vehicle_ids(plan.duty[at]),
                **self._make_trip_columns(plan.trip[at]),
                "stop_sequence": plan.stop_sequence[at],
                "stop_id": self._make_ids([format_stop_code(block) for block in blocks], stop),
                "along_m": self._along_m[at],
                "scheduled_time": self._to_timestamps(plan.scheduled_s[at]),
                "arrival_time": self._to_timestamps(self._motion.arrival_s[at]),
                "departure_time": self._to_timestamps(self._motion.departure_s[at]),
            }
        )

    def _draw_polls(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the duty and time of each poll that a bus answered, by duty and then by time."""
        duties, first, waypoints = np.unique(self._plan.duty, return_index=True, return_counts=True)
        polls_s = np.arange(0, self._motion.departure_s.max(), POLL_S, dtype=np.int64)
        out_s, back_s = self._motion.departure_s[first], self._motion.arrival_s[first + waypoints - 1]
        bus, poll = np.nonzero((polls_s > out_s[:, None] + _OLDEST_PING_S) & (polls_s < back_s[:, None]))
        count, order = len(bus), np.arange(len(bus))
        starts_outage = random.random(count) < _OUTAGE_SHARE
        outage_polls = starts_outage * random.integers(3, _LONGEST_OUTAGE_POLLS, count)
        # An outage of 3 polls that starts at poll 5 silences polls 5, 6 and 7.
        in_outage = np.maximum.accumulate(order + outage_polls) > order
        answered = ~in_outage & (random.random(count) > _MISSED_SHARE)
        return duties[bus[answered]], polls_s[poll[answered]]

    def _locate(self, duty: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the waypoints behind and ahead at each moment, and the share driven between them.

        For a standing bus the two are the same.
        """
        arrival_s, departure_s = self._motion
        clock_s = arrival_s + self._plan.duty * _DUTY_SPAN_S
        behind = np.searchsorted(clock_s, time_s + duty * _DUTY_SPAN_S, "right") - 1
        moving = time_s > departure_s[behind]
        ahead = behind + moving
        step_s = np.where(moving, arrival_s[ahead] - departure_s[behind], np.inf)
        return behind, ahead, (time_s - departure_s[behind]) / step_s

    def _make_vehicle_ids(self, duty: np.ndarray) -> pa.Array:
        """Assign buses to duties, differently each day. Ids start with a zero, which a reader must keep."""
        fleet = pa.array([f"0{self._borough.make_id(f'{bus:02d}')}" for bus in range(len(DUTIES))])
        return fleet.take((duty + self._day.toordinal()) % len(DUTIES))

    def _make_trip_columns(self, trip: np.ndarray, hidden: np.ndarray | None = None) -> dict[str, pa.Array]:
        index = pa.array(trip, mask=hidden)
        return {
            "trip_id": self._make_ids([trip.code for trip in TRIPS], index),
            "shape_id": self._make_ids([trip.shape.code for trip in TRIPS], index),
        }

    def _make_ids(self, codes: list[str], index: np.ndarray | pa.Array) -> pa.Array:
        return pa.array([self._borough.make_id(code) for code in codes]).take(index)

    def _to_timestamps(self, time_s: np.ndarray) -> pa.Array:
        return to_timestamps(self._origin_s + time_s)


def format_stop_code(block: int) -> str:
    """Name a stop by its block, the same in every borough."""
    return f"{block:04d}"


def _draw_faults(random: np.random.Generator, duty: np.ndarray) -> np.ndarray:
    """Draw each ping's fault, if any. One always follows a sound ping of its bus, which it may copy."""
    fault = _FAULTS[np.searchsorted(np.cumsum(list(_FAULT_SHARES.values())), random.random(len(duty)))]
    follows_sound = np.r_[False, (fault[:-1] == "") & (np.diff(duty) == 0)]
    return np.where(follows_sound, fault, "")


def _add_gps_error(
    random: np.random.Generator, metres: np.ndarray, fault: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return latitudes and longitudes with noise and faults, rounded to the float32 of GTFS-Realtime."""
    noise_m = np.where(random.random(len(fault)) < _POOR_SIGNAL_SHARE, _POOR_SIGNAL_NOISE_M, _NOISE_M)
    noise_m[fault == "jump"] = 2000.0
    measured = metres + noise_m[:, None] * random.standard_normal(metres.shape)
    latitudes, longitudes = to_degrees(
        measured[np.arange(len(fault)) - np.isin(fault, ["repeated", "stale"])]
    )
    latitudes[fault == "zero"] = longitudes[fault == "zero"] = 0.0
    latitudes[fault == "impossible"] = 99.0
    return latitudes.astype(np.float32).astype(float), longitudes.astype(np.float32).astype(float)
