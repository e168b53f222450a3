from types import SimpleNamespace

import pyarrow as pa
import pytest

from bustr_transit.timetable_ids import TimetableIds

FEED = SimpleNamespace(
    routes=pa.table({"route_id": ["R1", "R7", "100479", "A_R1"], "route_name": ["1", "7", "E", "X"]}),
    trips=pa.table({"trip_id": ["T0", "wk_T0", "5"]}),
    stops=pa.table({"stop_id": ["S1"]}),
)


@pytest.mark.parametrize(
    ("reported", "name", "expected"),
    [
        ("R1", "7", "R1"),
        ("A_R1", None, "A_R1"),
        ("Town Bus_R1", None, "R1"),
        ("Town Bus_7", None, "7"),
        ("TEST_R1", "1", "R1"),
        ("RUT:Line:1", "7", "7"),
        ("STIF:Line::R7:", None, "R7"),
        ("1_100479", None, "100479"),
        ("9921", "E", "E"),
        (None, "E", "E"),
        ("7.0", None, "7"),
        ("7_1", None, "7_1"),
        ("Town Bus_99", "99", "Town Bus_99"),
        (None, None, None),
    ],
)
def test_a_route_is_found_behind_a_prefix_or_by_its_public_name(reported, name, expected):
    pings = pa.table({"route_id": pa.array([reported], "string"), "route_name": pa.array([name], "string")})
    assert TimetableIds([FEED]).resolve(pings)["route_id"].to_pylist() == [expected]


def test_trips_and_stops_lose_the_shortest_prefix_that_makes_them_known():
    rows = {
        "route_id": ["R1"] * 3,
        "trip_id": ["TB_wk_T0", "TB:T0", "2023_5"],
        "stop_id": ["TB_S1", "S1", "S2"],
    }
    resolved = TimetableIds([FEED]).resolve(pa.table(rows))
    assert resolved["trip_id"].to_pylist() == ["wk_T0", "T0", "2023_5"]
    assert resolved["stop_id"].to_pylist() == ["S1", "S1", "S2"]
