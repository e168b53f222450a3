"""A lake of made-up shingles whose true durations are known, and a model whose error can be dialled."""

import json
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta

import numpy as np

from bustr_jax.models.travel_time.model import Prediction
from bustr_jax.training.curve import CurvePoint
from bustr_transit.features.cells import find_cells
from schemas.config import Config
from schemas.records import ModelRecord
from schemas.run import Home, Run
from schemas.split import Split
from schemas.tables.shingles import SHINGLES
from schemas.weeks import DateRange, WeekRange, shift_week, week_of

MONDAY = date(2024, 1, 1)  # of 2024-W01
# Each route drives ten segments eastward from its own point, 11 km from the next route's.
ROUTES = {"a": (10.0, 20.0), "b": (10.1, 20.0), "c": (10.2, 20.0), "d": (10.3, 20.0)}
_CELLS = {route: find_cells(*np.array([point]).T)[:, 0].tolist() for route, point in ROUTES.items()}


def place(route, segment):
    return 100 * ord(route) + segment


def shingle(day=MONDAY, route="a", hour=8, trip=0, start=0, slowdown=1.0, agency="village", **given):
    """Four 300 m segments at 10 m/s around a 20 s stop: 140 s, times the slowdown."""
    trajectory = f"{agency}-{day}-{route}-{hour}-{trip}"
    places = [place(route, start + at) for at in range(4)]
    ones = [1.0] * 5
    return {
        "week": week_of(day),
        "service_date": day,
        "shingle_id": f"{trajectory}-{start}",
        "trajectory_id": trajectory,
        "duration_s": 140.0 * slowdown,
        "agency_id": agency,
        "pattern_id": f"{agency}-{route}",
        "route_id": route,
        "start_time": datetime(day.year, day.month, day.day, hour, tzinfo=UTC),
        "weekday": day.weekday(),
        "time_of_day_s": hour * 3600,
        "start_m": 300.0 * start,
        "length_m": 1200.0,
        "stop_count": 1,
        "car_time_s": 120.0,
        "speed_source": "recent",
        "city_slowdown": slowdown,
        "quantum_is_stop": [False, False, True, False, False],
        "quantum_place": [*places[:2], -places[2], *places[2:]],
        "quantum_length_m": [300.0, 300.0, 0.0, 300.0, 300.0],
        "quantum_offset_m": [0.0] * 5,
        **{f"quantum_cell_{n}": [c] * 5 for n, c in zip(("15", "12_5", "4_5"), _CELLS[route], strict=True)},
        **{f"quantum_{kind}speed_mps": [10.0] * 5 for kind in ("", "usual_", "latest_")},
        "quantum_speed_source": [1] * 5,
        "quantum_speed_age_s": ones,
        "quantum_speed_weight": ones,
        "quantum_cell_slowdown": ones,
    } | given


def week_of_shingles(week, routes="abc", agency="village"):
    """84 a route, from 28 trajectories. Their slowdowns vary in a way that no baseline can see."""
    random = np.random.default_rng(week)
    return [
        shingle(MONDAY + timedelta(weeks=week - 1, days=day), route, hour, 0, start, slowdown, agency)
        | {"own_slowdown": slowdown}
        for day in range(7)
        for route in routes
        for hour in (7, 8, 12, 17)
        for slowdown in [float(np.float32(random.uniform(0.7, 1.5)))]
        for start in (0, 3, 6)
    ]


def make_run(folder, weeks=None, force=False, **settings):
    config = Config.model_validate(
        {"agency": [{"id": "village", "gtfs": "gtfs"}], "models": ["bustr"]} | settings
    )
    return Run(config, Home(folder), WeekRange.parse(weeks) if weeks else None, force)


def store_shingles(run, rows):
    run.lake.replace(SHINGLES, SHINGLES.from_records(rows), {"week": sorted({row["week"] for row in rows})})


def split_for(week):
    train, validation, test = (DateRange.of_weeks(WeekRange.parse(shift_week(week, -by))) for by in (2, 1, 0))
    return Split(f"{week}-0000", train, validation, test)


def store_model(registry, week, name="bustr", **fields):
    run = make_run(registry.home.root)
    record = ModelRecord.of(run, split_for(week), run.lake, name=name, **fields)
    return registry.store(record, lambda folder: (folder / "weights").write_text(week))


@dataclass
class Dialled:
    """Too slow by as many percent as its seed, and exact for a tracked bus. Its interval is ±10%."""

    excess_pct: int
    curve: list = field(default_factory=lambda: [CurvePoint("fit", s, s, 1.0, 30 / s) for s in (1, 2, 3)])

    @classmethod
    def fit(cls, data):
        return cls(data.seed)

    @classmethod
    def load(cls, folder):
        return cls(json.loads((folder / "excess.json").read_text()))

    def save(self, folder):
        (folder / "excess.json").write_text(json.dumps(self.excess_pct))

    def predict(self, features, *, tracked=False):
        true_s = 140 * features["city_slowdown"].to_numpy().astype(float)
        seconds = true_s if tracked else true_s * (1 + self.excess_pct / 100)
        return Prediction(seconds, percentiles_s=seconds[:, None] * [0.9, 1, 1.1])


def dial_bustr(monkeypatch):
    monkeypatch.setattr("bustr_jax.models.travel_time.bustr.BusTr", Dialled)
