import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.bustr_transit.network.streets import feed, metres, networks, paths, paths_of, route

HIGH_STREET = route((0, 0), (2000, 0))


def test_a_street_is_cut_evenly(tmp_path):
    path = paths(tmp_path, a=route((0, 0), (450, 0)))["a"]
    assert path["segment_ends_m"] == pytest.approx([90, 180, 270, 360, 450])


def test_noisy_tracings_of_one_street_share_all_its_segments(tmp_path):
    random = np.random.default_rng(0)
    traced = {
        name: route(*((x, side + random.uniform(-5, 5)) for x in np.linspace(0, 2000, count)))
        for name, side, count in (("a", 5, 41), ("b", -5, 29))
    }
    found = paths(tmp_path, **traced)
    assert found["a"]["segment_ids"] == found["b"]["segment_ids"]


@pytest.mark.parametrize(
    "other",
    [route((1900, 0), (0, 0)), route((0, 45), (1900, 45)), route((700, -300), (1300, 300))],
    ids=["the other direction", "the next street", "a crossing"],
)
def test_other_streets_and_directions_share_nothing(tmp_path, other):
    found = paths(tmp_path, a=HIGH_STREET, b=other)
    assert set(found["a"]["segment_ids"]).isdisjoint(found["b"]["segment_ids"])


def test_a_route_shares_from_the_corner_where_it_joins_to_the_one_where_it_leaves(tmp_path):
    found = paths(tmp_path, a=HIGH_STREET, b=route((650, 300), (650, 0), (1130, 0), (1130, -300)))
    shared = [metres(row) for row in found["b"]["segments"] if row["segment_id"] in found["a"]["segment_ids"]]
    assert (shared[0][0, 0], shared[-1][-1, 0]) == pytest.approx((650, 1130), abs=5)


def test_a_new_version_keeps_old_streets_and_leaves_the_old_version_alone(tmp_path):
    spring = feed(tmp_path, a=HIGH_STREET)
    autumn = feed(tmp_path, z=route((-730, 4), (900, -3), (2000, 4), (2000, 5000)))
    (alone,), (old, new) = networks(spring), networks(spring, autumn)
    assert (alone.paths, alone.segments) == (old.paths, old.segments)
    assert set(paths_of(old)["a"]["segment_ids"]) < set(paths_of(new)["z"]["segment_ids"])


corners = st.tuples(st.integers(0, 12), st.integers(0, 12)).map(lambda cell: (35 * cell[0], 35 * cell[1]))


@settings(max_examples=15)
@given(st.lists(st.lists(corners, min_size=2, max_size=6), min_size=2, max_size=4))
def test_segments_tile_any_tangle_of_paths(tmp_path_factory, lines):
    routes = {name: route(*line) for name, line in zip("abcd", lines, strict=False)}
    for path in paths(tmp_path_factory.mktemp("gtfs"), **routes).values():
        ends_m = np.array([0, *path["segment_ends_m"]])
        assert (np.diff(ends_m) > 0).all()
        assert ends_m[-1] == path["length_m"] == path["points_along_m"][-1] >= path["stops_along_m"][-1]
        ends = np.column_stack(
            [np.interp(ends_m[1:], path["points_along_m"], axis) for axis in metres(path).T]
        )
        for end, segment in zip(ends, path["segments"], strict=True):
            assert min(25, path["length_m"]) - 0.01 <= segment["length_m"] <= 100.01
            assert np.hypot(*(metres(segment)[-1] - end)) < 55  # the reach of sharing, and a sliver
