from dataclasses import replace

import pyarrow as pa
import pytest

from tests.bustr_transit.network.streets import feed, networks, paths, paths_of, route


def test_a_loop_starts_and_ends_at_the_same_stop(tmp_path):
    square = [(0, 0), (500, 0), (500, 500), (0, 500), (0, 0)]
    path = paths(tmp_path, a=route(*square, stops=[(0, 0), (505, 250), (0, 0)]))["a"]
    assert path["stops_along_m"] == pytest.approx([0, 750, 2000], abs=0.5)


@pytest.mark.parametrize("kerb", [-6, 6], ids=["driving on the right", "on the left"])
def test_a_stop_on_a_street_driven_both_ways_is_served_from_its_own_kerb(tmp_path, kerb):
    # Only its side of the street says that the stop at 800 m belongs to the way back.
    stops = [(0, kerb), (300, kerb), (600, kerb), (800, -kerb), (400, -kerb), (0, -kerb)]
    lead_in = [(x, kerb) for x in (-900, -700, -500)]
    path = paths(tmp_path, a=route((-900, 0), (1000, 0), (0, 0), stops=lead_in + stops))["a"]
    assert path["stops_along_m"][3:] == pytest.approx([900, 1200, 1500, 2100, 2500, 2900], abs=0.5)


def test_stops_listed_out_of_order_never_go_backwards(tmp_path):
    stops = [(0, 0), (510, 0), (500, 0), (1000, 0)]
    along_m = paths(tmp_path, a=route((0, 0), (1000, 0), stops=stops))["a"]["stops_along_m"]
    assert along_m == sorted(along_m) == pytest.approx([0, 505, 505, 1000], abs=6)


@pytest.mark.parametrize(
    ("shape", "drawn_from", "along_m"),
    [
        ([], "stops", [0, 400, 800, 1200]),
        ([(0, 900), (1200, 900)], "stops", [0, 400, 800, 1200]),
        ([(1300, 0), (-50, 0)], "shape", [50, 450, 850, 1250]),
        ([(-50, 0), (900, 0)], "shape", [50, 450, 850, 1250]),
        ([(300, 0), (1200, 0)], "shape", [0, 400, 800, 1200]),
    ],
    ids=["none", "another street's", "backwards", "ends short", "starts late"],
)
def test_a_faulty_shape_is_mended_or_passed_over(tmp_path, shape, drawn_from, along_m):
    path = paths(tmp_path, a=route(*shape, stops=[(0, 0), (400, 0), (800, 0), (1200, 0)]))["a"]
    assert (path["drawn_from"], path["stops_along_m"]) == (drawn_from, pytest.approx(along_m, abs=0.5))


def test_a_misplaced_terminal_does_not_drag_the_path_away(tmp_path):
    stops = [(0, 0), (400, 0), (800, 0), (1200, 0), (7000, 0)]
    assert paths(tmp_path, a=route((0, 0), (1200, 0), stops=stops))["a"]["length_m"] == pytest.approx(1200)


def test_a_pattern_takes_the_shape_of_most_of_its_trips(tmp_path):
    both = feed(tmp_path, a=route((0, 0), (800, 0)), b=route((0, 0), (400, 300), (800, 0)))
    trips = both.trips.take([0, 0, 0])
    trips = trips.set_column(trips.column_names.index("shape_id"), "shape_id", pa.array(["a", "b", "b"]))
    path = paths_of(networks(replace(both, trips=trips))[0])["a"]
    assert (path["shape_id"], path["length_m"]) == ("b", pytest.approx(1000))


def test_a_pattern_that_goes_nowhere_still_has_a_segment(tmp_path):
    assert len(paths(tmp_path, a=route(stops=[(0, 0), (0, 0)]))["a"]["segments"]) == 1
