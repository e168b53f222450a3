"""Scores the matcher against labels that it never reads.

python -m benchmarks.matching_accuracy DATA_FOLDER [CITY ...]
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.matching_city import PING_KEY, City
from bustr_transit.arrow import to_epoch_s
from bustr_transit.geometry import Plane
from bustr_transit.simulator.city import simulate
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES, TRAVERSALS

Metrics = dict[str, float]

_MOVED_M = 30
_OVERLAP_M = 300  # two pieces of one trip may share this much, where a vehicle id changes


def score_toronto(city: City) -> Metrics:
    """Score against `dir_tag`, for pings that moved over 30 m and whose tag is a shape of the feed."""
    raw = _read_raw_pings(city, "vehicle_id", "timestamp", "ms")
    points = Plane.around(raw.lat, raw.lon).to_metres(raw.lat, raw.lon)
    moved = (np.r_[0, np.hypot(*np.diff(points, axis=0).T)] > _MOVED_M) & raw.vehicle_id.duplicated()
    tags = city.networks[0].feed.trips.select(["shape_id", "direction_id", "pattern_id"]).to_pandas()
    tagged = raw[moved].merge(tags.add_prefix("tag_"), left_on="dir_tag", right_on="tag_shape_id")
    rows = city.match()
    matched = tagged.merge(_join_trajectories(rows), on=PING_KEY)
    return (
        _count_outcomes(city, rows)
        | {
            "scored pings": len(tagged),
            "scored pings matched %": 100 * len(matched) / len(tagged),
            "in the tag's direction %": _to_percent(matched.direction_id == matched.tag_direction_id),
            "on the tag's pattern %": _to_percent(matched.pattern_id == matched.tag_pattern_id),
        }
        | _score_latest_pings(city, tagged)
    )


def _score_latest_pings(city: City, tagged: pd.DataFrame) -> Metrics:
    """Score as a live feed would: each bus's last ping in every fifth half hour, given that alone."""
    half_hours = to_epoch_s(city.observations["event_time"]) // 1800
    windows = replace(city, observations=city.observations.filter(half_hours % 5 == 0))
    pings = windows.observations.select(PING_KEY).to_pandas()
    latest = pings.groupby(["vehicle_id", half_hours[half_hours % 5 == 0]]).tail(1).merge(tagged)
    matched = latest.merge(_join_trajectories(windows.match()), on=PING_KEY)
    return {
        "latest pings matched %": 100 * len(matched) / len(latest),
        "latest in the tag's direction %": _to_percent(matched.direction_id == matched.tag_direction_id),
    }


def score_wmata(city: City) -> Metrics:
    """Score against the agency's stop sequence, and then against its trip ids with those hidden."""
    raw = _read_raw_pings(city, "vehicle.vehicle.id", "vehicle.timestamp", "s")
    rows = city.match()
    matched = raw.merge(_join_trajectories(rows), on=PING_KEY)
    # Sequence numbers may skip, so the distance between two of them is counted in stops of the trip.
    sequences = city.networks[0].feed.trips.to_pandas().set_index("trip_id").stop_sequences.explode()
    indexes = sequences.groupby(level=0).cumcount().set_axis(list(sequences.items())).to_dict()
    ours, theirs = (
        pd.Series(
            [indexes.get(pair) for pair in zip(matched[trip], matched[sequence], strict=True)], dtype=float
        )
        for trip, sequence in [
            ("trip_id", "next_stop_sequence"),
            ("vehicle.trip.trip_id", "vehicle.current_stop_sequence"),
        ]
    )
    differences = matched.next_stop_sequence - matched["vehicle.current_stop_sequence"]
    metrics = _count_outcomes(city, rows) | {
        "within one stop %": _to_percent((ours - theirs).abs() <= 1),
        "within one sequence number %": _to_percent(differences.abs() <= 1),
    }
    return metrics | _count_repeated_trips(rows) | _score_without_ids(city, rows)


def score_austin(city: City) -> Metrics:
    """Score against the agency's trip ids, with those hidden."""
    rows = city.match()
    return _count_outcomes(city, rows) | _count_repeated_trips(rows) | _score_without_ids(city, rows)


def score_kandy(city: City) -> Metrics:
    """Count what became of the reported stop visits. There are no labels to score against."""
    return _count_outcomes(city, city.match())


def score_simulated(city: City) -> Metrics:
    """Score against the simulator's truth. Positions are scored on sound pings of buses on a trip."""
    rows = city.match()
    truth = city.read_truth("pings").drop_duplicates(PING_KEY).add_prefix("true_")
    pings = truth.merge(
        _join_trajectories(rows), "left", left_on=[f"true_{name}" for name in PING_KEY], right_on=PING_KEY
    )
    on_trip = pings[(pings.true_state == "trip") & pings.true_fault.isna()]
    matched = on_trip.dropna(subset="along_m")
    errors_m = (matched.along_m - matched.true_along_m).abs()
    waiting = pings[pings.true_state == "layover"].dropna(subset="along_m")

    true_visits = city.read_truth("stop_visits")
    visits = true_visits.merge(
        rows[STOP_VISITS].to_pandas(),
        left_on=["service_date", "vehicle_id", "trip_id", "stop_sequence"],
        right_on=["service_date", "vehicle_id", "trip_id_scheduled", "scheduled_stop_sequence"],
    )
    arrival_errors_s = (visits.actual_arrival_time - visits.arrival_time).dt.total_seconds().abs()
    departure_errors_s = (visits.actual_departure_time - visits.departure_time).dt.total_seconds().abs()
    return _count_outcomes(city, rows) | {
        "pings on a trip matched %": 100 * len(matched) / len(on_trip),
        "on the true trip %": _to_percent(matched.trip_id == matched.true_trip_id),
        "on the true service date %": _to_percent(matched.service_date == matched.true_service_date),
        "within 25 m %": _to_percent(errors_m <= 25),
        "median error m": errors_m.median(),
        "layover pings flagged %": _to_percent(waiting.is_layover.astype(bool)),
        "garage pings not driving %": _to_percent(pings[pings.true_state == "garage"].is_layover.ne(False)),
        "stop visits found %": 100 * len(visits) / len(true_visits),
        "mean arrival error s": arrival_errors_s.mean(),
        "mean departure error s": departure_errors_s.mean(),
    }


def _count_outcomes(city: City, rows: Rows) -> Metrics:
    reasons = rows[REJECTED_ROWS]["reason"].to_pandas().value_counts()
    traversals = rows[TRAVERSALS].select(["length_m", "duration_s"]).to_pandas()
    return {
        "observations": city.observations.num_rows,
        "matched %": 100 * (1 - reasons.sum() / city.observations.num_rows),
        **{f"{reason} %": 100 * count / city.observations.num_rows for reason, count in reasons.items()},
        "trajectories": rows[TRAJECTORIES].num_rows,
        "mean speed km/h": 3.6 * traversals.length_m.sum() / traversals.duration_s.sum(),
        "median delay s": rows[STOP_VISITS]["delay_s"].to_pandas().median(),
    }


def _score_without_ids(city: City, rows: Rows) -> Metrics:
    """Count the driving pings on a reported trip that are given that trip again when its id is hidden."""
    known = _join_trajectories(rows).query("trip_is_reported and not is_layover")
    metrics, pings = {}, city.observations
    for hidden, label in [("trip_id", "from the route alone"), ("route_id", "from no ids")]:
        blank = pa.nulls(pings.num_rows, pa.string())
        pings = pings.set_column(pings.column_names.index(hidden), hidden, blank)
        both = known.merge(_join_trajectories(replace(city, observations=pings).match()), "left", on=PING_KEY)
        metrics[f"same pattern {label} %"] = _to_percent(both.pattern_id_x == both.pattern_id_y)
        is_same = both.trip_id_x == both.trip_id_y
        metrics[f"same trip {label} %"] = _to_percent(is_same)
        if hidden == "trip_id":
            for mark, of_mark in is_same.groupby(both.trip_confidence_y):
                metrics[f"  {mark}: of all %"] = 100 * len(of_mark) / len(both)
                metrics[f"  {mark}: same trip %"] = _to_percent(of_mark)
    return metrics


def _count_repeated_trips(rows: Rows) -> Metrics:
    """Count the timed trips with several trajectories, and those of which some stretch is driven twice."""
    trajectories = rows[TRAJECTORIES].to_pandas().dropna(subset="trip_id").sort_values("start_time")
    departure = ["trip_id", "schedule_origin_time"]
    metrics: Metrics = {}
    for label, key in (("by one bus", [*departure, "vehicle_id"]), ("by any buses", departure)):
        before_m = trajectories.groupby(key).end_m.shift()
        metrics[f"trips in pieces {label}"] = len(trajectories[before_m.notna()].groupby(key))
        metrics[f"trips driven twice {label}"] = len(
            trajectories[trajectories.start_m < before_m - _OVERLAP_M].groupby(key)
        )
    return metrics


def _join_trajectories(rows: Rows) -> pd.DataFrame:
    """Return `matched_pings`, with the direction and what is known of the trip from `trajectories`."""
    trajectories = rows[TRAJECTORIES].select(
        ["trajectory_id", "direction_id", "trip_is_reported", "trip_confidence"]
    )
    return rows[MATCHED_PINGS].to_pandas().merge(trajectories.to_pandas())


def _read_raw_pings(city: City, vehicle: str, time: str, unit: str) -> pd.DataFrame:
    files = sorted((city.folder / "avl").iterdir())
    raw = pd.concat(pd.read_csv(file, dtype={vehicle: str, "vehicle.trip.trip_id": str}) for file in files)
    raw = raw.assign(vehicle_id=raw[vehicle], event_time=pd.to_datetime(raw[time], unit=unit, utc=True))
    return raw.drop_duplicates(PING_KEY).sort_values(PING_KEY, ignore_index=True)


def _to_percent(holds: pd.Series) -> float:
    return 100 * holds.mean()


SCORERS: dict[str, Callable[[City], Metrics]] = {
    "toronto": score_toronto,
    "wmata": score_wmata,
    "austin": score_austin,
    "kandy": score_kandy,
    "simulated": score_simulated,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each real city")
    parser.add_argument("cities", nargs="*", default=list(SCORERS), help=f"any of {', '.join(SCORERS)}")
    arguments = parser.parse_args()
    for name in arguments.cities:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) if name == "simulated" else arguments.data / name
            if name == "simulated":
                simulate(folder, weeks=2)
            print(name)
            for label, value in SCORERS[name](City.load(folder)).items():
                print(f"  {label:<38}{value:>12,.{0 if isinstance(value, int) else 2}f}")


if __name__ == "__main__":
    main()
