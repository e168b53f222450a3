"""Replay recorded pings through `trip-updates`, check each feed, and score its predictions.

python -m benchmarks.replay --home HOME --start 2016-12-16T06:00 --hours 4
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import typer
from google.transit.gtfs_realtime_pb2 import FeedMessage

from bustr.serving.forecaster import Forecaster
from bustr.serving.home import open_run
from bustr.serving.realtime.forecasts import EARLY_SHARE
from bustr.serving.realtime.positions import read_message
from bustr.serving.realtime.updater import Updater
from bustr_jax.evaluation.eta_benchmark import BUCKETS, measure_accuracy_by_bucket, measure_overall_accuracy
from bustr_transit.arrow import to_epoch_s
from bustr_transit.clock import local_to_epoch_s
from bustr_transit.timetable import Feed
from schemas.run import Run
from schemas.table import Table
from schemas.tables.movement import STOP_VISITS
from schemas.tables.observations import PINGS
from schemas.weeks import DateRange

POLL_S = 20
# A service that has just started knows no bus's direction, so its first minutes are not scored.
_WARM_UP_S = 600
_HORIZON_S = BUCKETS[-1].until_s
_CALL = ["scheduled_stop_sequence", "stop_id"]
_SOURCES = {
    "trip-updates": "predicted_s",
    "Timetable plus present delay": "delayed_s",
    "Timetable": "scheduled_s",
}


@dataclass(frozen=True)
class Replay:
    """What a replay measured. Printing it gives the table of scores."""

    feeds: int
    faults: list[str]
    cpu_s_per_feed: float
    arrivals: pd.DataFrame  # a row per feed and real arrival in its next 15 minutes, in seconds from the feed

    def __str__(self) -> str:
        rows = self.arrivals.dropna(subset="predicted_s")
        lines = [f"| | {' | '.join(map(str, BUCKETS))} | Overall |", "|---" * (len(BUCKETS) + 2) + "|"]
        for name, column in _SOURCES.items():
            times = rows[column].to_numpy(), rows.actual_s.to_numpy()
            scores = [*measure_accuracy_by_bucket(*times).values(), measure_overall_accuracy(*times)]
            lines.append(f"| {name} | {' | '.join(f'{score.pct:.1f}%' for score in scores)} |")
        within = (abs(rows.predicted_s - rows.actual_s) <= rows.uncertainty_s).mean()
        covered = rows.is_under_way.sum() / self.arrivals.is_under_way.sum()
        return "\n".join(
            [
                *lines,
                f"{self.feeds} feeds at {self.cpu_s_per_feed:.2f} CPU s each, {len(self.faults)} faults.",
                f"{len(rows):,} predictions, for {len(rows) / len(self.arrivals):.1%} of arrivals,",
                f"and {covered:.1%} of those on trips that had passed their second stop.",
                f"{within:.1%} were within their uncertainty.",
                *self.faults[:10],
            ]
        )


def measure(
    run: Run, start: datetime | None = None, hours: float = 3, every_s: int = 120, into: Path | None = None
) -> Replay:
    """Replay some hours of pings, by default a test morning, and score the predictions.

    Positions go in every 20 s, and a feed comes out every `every_s`. A folder `into` keeps the feeds.
    """
    forecaster = Forecaster(run, run.config.agency[0].id)
    updater, timezone = Updater(lambda: forecaster), forecaster.timetables.timezone
    start = start or datetime.fromisoformat(f"{forecaster.record.test.first}T07:00")
    first_s = int(local_to_epoch_s(start, timezone))
    last_s = first_s + round(hours * 3600)
    timetable = forecaster.timetables.nearest(start.date())[0]
    pings = read_rows(forecaster, PINGS, "event_time", first_s - _WARM_UP_S, last_s)
    faults: list[str] = []
    predictions, spent_s = {}, 0.0
    for now_s in range(first_s - _WARM_UP_S + POLL_S, last_s + 1, POLL_S):
        content = encode_positions(pings, now_s)
        updater.observe(read_message(content, "replay", forecaster.agency, timezone))
        if now_s >= first_s and (now_s - first_s) % every_s == 0:
            started = time.process_time()
            published = updater.build_feed().SerializeToString()
            spent_s += time.process_time() - started
            if into:
                into.mkdir(parents=True, exist_ok=True)
                (into / f"{datetime.fromtimestamp(now_s, UTC):%Y-%m-%dT%H-%M-%SZ}.pb").write_bytes(published)
            message = FeedMessage.FromString(published)
            faults += find_faults(message, timetable)
            predictions[now_s] = _read_predictions(message)
    visits = read_rows(forecaster, STOP_VISITS, "actual_arrival_time", first_s - 3600, last_s + _HORIZON_S)
    visits["known_s"] = to_epoch_s(pa.array(visits.known_time))
    visits["began_s"] = visits.groupby("trajectory_id").time_s.transform("min")
    arrivals = pd.concat(_join_actual_arrivals(*feed, visits) for feed in predictions.items())
    return Replay(len(predictions), faults, spent_s / len(predictions), arrivals)


def find_faults(message: Any, timetable: Feed) -> Iterator[str]:
    """List a message's breaches of the GTFS-Realtime specification's rules for trip updates."""
    trips = {trip["trip_id"]: trip for trip in timetable.trips.to_pylist()}
    stops = {pattern["pattern_id"]: pattern["stop_ids"] for pattern in timetable.patterns.to_pylist()}
    updates = [entity.trip_update for entity in message.entity]
    for what, names in {
        "entity ids": [entity.id for entity in message.entity],
        "trips": [(u.trip.trip_id, u.trip.start_date, u.trip.start_time) for u in updates],
    }.items():
        if len(set(names)) < len(names):
            yield f"{message.header.timestamp}: {what} repeat"
    for update in updates:
        if update.trip.schedule_relationship in (update.trip.ADDED, update.trip.CANCELED):
            continue
        trip, calls = trips[update.trip.trip_id], update.stop_time_update
        listed = list(zip(trip["stop_sequences"], stops[trip["pattern_id"]], strict=True))
        times_s = [time_s for call in calls for time_s in (call.arrival.time, call.departure.time)]
        keeps_headway = bool(trip["window_starts_s"]) and not any(trip["window_is_exact"])
        rules = {
            "has stops": len(calls) > 0,
            "stops are the trip's last, in order": [(c.stop_sequence, c.stop_id) for c in calls]
            == listed[-len(calls) :],
            "times rise": times_s == sorted(times_s) and len(set(times_s[::2])) == len(calls),
            "is not measured in the future": update.timestamp <= message.header.timestamp,
            "names its route and date": update.trip.route_id == trip["route_id"] and update.trip.start_date,
            "frequency trips have a start time": update.trip.start_time or not trip["window_starts_s"],
            "headway trips are unscheduled": all(
                (part.schedule_relationship == part.UNSCHEDULED) == keeps_headway
                for part in (update.trip, *calls)
            ),
        }
        yield from (f"{update.trip.trip_id} breaks: {rule}" for rule, holds in rules.items() if not holds)


def read_rows(
    forecaster: Forecaster, table: Table, column: str, first_s: float, last_s: float
) -> pd.DataFrame:
    """Read the rows whose `column` is between two instants, in its order, with it as `time_s`."""
    first, last = (datetime.fromtimestamp(moment, UTC) for moment in (first_s, last_s))
    weeks = DateRange(first.date() - timedelta(days=2), last.date() + timedelta(days=1)).weeks
    wanted = (
        (pc.field("agency_id") == forecaster.agency.id)
        & (pc.field(column) > first)
        & (pc.field(column) <= last)
    )
    rows = forecaster.run.lake.read(table, weeks, where=wanted).sort_by(column)
    if table is STOP_VISITS:
        rows = rows.append_column("due_s", [to_epoch_s(rows["schedule_arrival_time"])])
    return rows.append_column("time_s", [to_epoch_s(rows[column])]).to_pandas()


def encode_positions(pings: pd.DataFrame, now_s: int) -> bytes:
    """Write the VehiclePositions message of the pings since the poll before."""
    pings = pings[(pings.time_s > now_s - POLL_S) & (pings.time_s <= now_s)]
    message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": now_s})
    for ping in pings.fillna({"route_id": "", "trip_id": ""}).itertuples():
        position = {
            "vehicle": {"id": ping.vehicle_id},
            "trip": {"route_id": ping.route_id, "trip_id": ping.trip_id},
            "position": {"latitude": ping.latitude, "longitude": ping.longitude},
            "timestamp": int(ping.time_s),
        }
        message.entity.add(id=ping.vehicle_id, vehicle=position)
    return message.SerializeToString()


def _read_predictions(message: Any) -> pd.DataFrame:
    """List the predictions under the key by which an app finds them: the trip, or else the bus."""
    rows = [
        (
            update.trip.trip_id if call.arrival.HasField("delay") else update.vehicle.id,
            call.stop_sequence,
            call.stop_id,
            call.arrival.time,
            call.arrival.uncertainty,
        )
        for update in (entity.trip_update for entity in message.entity)
        for call in update.stop_time_update
    ]
    return pd.DataFrame(rows, columns=["key", *_CALL, "arrival_s", "uncertainty_s"]).drop_duplicates(
        ["key", *_CALL]
    )


def _join_actual_arrivals(now_s: int, predictions: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """Pair each arrival of the next minutes, as the whole day's pings later showed it, with its prediction.

    The baseline adds to the timetable the delay at the trajectory's last stop that was known by then. It is
    moved as far early as the prediction was.
    """
    delays_s = visits[visits.known_s <= now_s].groupby("trajectory_id").delay_s.last()
    coming = visits[(visits.time_s >= now_s) & (visits.time_s < now_s + _HORIZON_S)]
    coming = coming.drop_duplicates(["vehicle_id", "stop_id"])
    is_by_trip = coming.trip_id_scheduled.isin(predictions.key)
    rows = coming.assign(key=coming.trip_id_scheduled.where(is_by_trip, coming.vehicle_id))
    rows = rows.merge(predictions, "left", ["key", *_CALL])
    delayed_s = rows.due_s + rows.trajectory_id.map(delays_s).fillna(0) - EARLY_SHARE * rows.uncertainty_s
    times = {
        "actual_s": rows.time_s,
        "predicted_s": rows.arrival_s,
        "delayed_s": delayed_s.clip(lower=now_s),
        "scheduled_s": rows.due_s,
    }
    return (pd.DataFrame(times).astype(np.float64) - now_s).assign(
        uncertainty_s=rows.uncertainty_s, is_under_way=rows.began_s <= now_s
    )


def main(
    home: Path = Path("bustr-home"),
    config: Path | None = None,
    start: str | None = None,
    hours: float = 3,
    every_s: int = 120,
    into: Path | None = None,
) -> None:
    """Replay a home's pings, and print the scores. --into keeps the feeds in a folder, for a validator."""
    print(
        measure(
            open_run(home, config), datetime.fromisoformat(start) if start else None, hours, every_s, into
        )
    )


if __name__ == "__main__":
    typer.run(main)
