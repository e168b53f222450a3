from datetime import timedelta

import numpy as np
import pytest

from bustr_jax.data.shingles import SplitShingles
from bustr_jax.evaluation.segments import compute_segment_errors
from bustr_jax.evaluation.slices import find_slices
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.shingles import SHINGLES
from tests.bustr_jax.village import MONDAY, make_run, place, shingle, split_for, store_shingles

DAY = MONDAY + timedelta(weeks=2)


@pytest.fixture(scope="module")
def split_shingles(tmp_path_factory):
    periods = {"night": "2024-01-16T01:00..2024-01-16T02:00"}
    run = make_run(tmp_path_factory.mktemp("home"), evaluation={"periods": periods})
    store_shingles(run, [shingle(route="a")])
    return SplitShingles(run.lake, run.config, split_for("2024-W03"))


def test_rows_fall_into_the_slices_that_describe_them(split_shingles):
    known, unknown = (shingle(route=route)["quantum_cell_12_5"] for route in "ab")
    test = [
        shingle(DAY, hour=1, is_raining=False),
        shingle(DAY, hour=1, weekday=1, length_m=7000.0, precipitation_mm=0.4),  # past midnight
        shingle(DAY, "b", is_raining=True, is_snowing=True, quantum_cell_12_5=known),
        shingle(DAY, speed_source="default", quantum_cell_12_5=[*known[:4], unknown[0]]),
    ]
    found = find_slices(SHINGLES.from_records(test), split_shingles)
    assert {name: rows.tolist() for name, rows in found.items()} == {
        **{name: [0, 1, 2, 3] for name in ("all", "agency=village", "day=2024-01-15")},
        **{"familiar": [0, 1], "new_routes": [2], "new_areas": [3], "period=night": [1]},
        **{"route=a": [0, 1, 3], "route=b": [2], "hour=01": [0, 1], "hour=08": [2, 3]},
        **{"weekday=Mon": [0, 2, 3], "weekday=Tue": [1], "length=1-2 km": [0, 2, 3], "length=5+ km": [1]},
        **{"weather=dry": [0], "weather=rain": [1], "weather=snow": [2], "weather=unknown": [3]},
        **{"speed_source=recent": [0, 1, 2], "speed_source=default": [3]},
    }


def test_a_segment_takes_the_errors_of_the_shingles_that_cross_it(split_shingles):
    shared, split_by_stop = (f"{place('a', segment):015x}" for segment in (3, 4))
    days = SEGMENT_DAYS.build(
        agency_id="village",
        week="2024-W03",
        service_date=[DAY, DAY + timedelta(1)],
        segment_id=shared,
        traversals=1,
        duration_s=[10.0, 50.0],
        length_m=150.0,
    )
    split_shingles.lake.replace(SEGMENT_DAYS, days, {})
    places = [place("a", 3), place("a", 4), -1, place("a", 4), place("a", 5)]
    test = SHINGLES.from_records([shingle(DAY), shingle(DAY, quantum_place=places)])
    rows = compute_segment_errors(split_shingles, test, "bustr", np.array([10.0, -30.0])).to_pylist()
    found = {row["segment_id"]: (row["speed_mps"], row["mape"], row["bias_pct"], row["n"]) for row in rows}
    assert (len(found), found[shared], found[split_by_stop]) == (6, (5, 20, -10, 2), (None, 30, -30, 1))
