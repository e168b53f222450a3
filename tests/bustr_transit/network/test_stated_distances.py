"""A route drives 1 km east and back on one line, so geometry cannot say which way a stop is served."""

import pytest

from tests.bustr_transit.feeds.gtfs.small import CALLS, feed_of
from tests.bustr_transit.network.streets import degrees, networks

THERE_AND_BACK = [(0, 0), (1000, 0), (0, 0)]


def place(folder, stops, stated, shape=THERE_AND_BACK, shape_dists=None):
    points = enumerate(zip(shape, shape_dists or [""] * len(shape), strict=True))
    feed = feed_of(
        folder,
        stops="stop_id,stop_lat,stop_lon\n"
        + "".join("{}_{},{:.9f},{:.9f}\n".format(*stop, *degrees(stop)) for stop in set(stops)),
        shapes="shape_id,shape_pt_sequence,shape_pt_lat,shape_pt_lon,shape_dist_traveled\n"
        + "".join(
            "s,{},{:.9f},{:.9f},{}\n".format(at, *degrees(point), dist) for at, (point, dist) in points
        ),
        stop_times=CALLS
        + "".join(f"t,8:0{at},8:0{at},{x}_{y},{at},{stated[at]}\n" for at, (x, y) in enumerate(stops)),
    )
    return networks(feed)[0].paths["stops_along_m"][0].as_py()


@pytest.mark.parametrize("unit_m", [1, 1000, 1609.344, 0.3048, 2000])
@pytest.mark.parametrize("along_m", [[0, 300, 600, 2000], [0, 300, 1400, 2000], [0, 1400, 1700, 2000]])
def test_stated_distances_pick_the_pass_in_any_unit(tmp_path, along_m, unit_m):
    stops = [(min(at_m, 2000 - at_m), 0) for at_m in along_m]
    assert place(tmp_path, stops, [at_m / unit_m for at_m in along_m]) == pytest.approx(along_m, abs=0.1)


def test_a_shapes_own_distances_are_followed_however_uneven(tmp_path):
    placed = place(tmp_path, [(0, 0), (600, 0), (0, 0)], [5, 46, 100], shape_dists=[5, 10, 100])
    assert placed == pytest.approx([0, 1400, 2000], abs=0.1)


def test_a_trip_may_use_only_the_second_half_of_its_shape(tmp_path):
    shape = [(0, 0), (1000, 0), (1000, 500), (0, 500), (0, 0), (1000, 0)]
    assert place(tmp_path, [(200, 0), (800, 0)], [3.2, 3.8], shape) == pytest.approx([3200, 3800], abs=0.1)


@pytest.mark.parametrize(
    "stated", [[0, 0, 0, 0], [0, 1, 2, 3], [2000, 1400, 300, 0], ["", "", "x", ""], [0, 1700, 1400, 2000]]
)
def test_distances_that_contradict_the_map_are_ignored(tmp_path, stated):
    shape, stops = [(0, 0), (1000, 0), (1000, 1000)], [(0, 0), (100, 0), (900, 0), (1000, 1000)]
    assert place(tmp_path, stops, stated, shape) == pytest.approx([0, 100, 900, 2000], abs=0.1)


def test_distances_summed_from_stop_to_stop_do_not_overrule_the_kerb(tmp_path):
    shape = [(-2000, 0), (1000, 0), (0, 0), (0, -500)]
    stops = [(-2000, -6), (-1000, -6), (-500, -6), (400, 6), (-6, -500)]
    assert place(tmp_path, stops, [0, 1000, 1500, 2400, 3050], shape)[3] == pytest.approx(3600, abs=0.1)


def test_a_stop_on_two_rows_is_one_place_even_at_the_ends_of_a_loop(tmp_path):
    placed = place(tmp_path, [(0, 0), (0, 0), (1000, 0), (0, 0), (0, 0)], [""] * 5)
    assert placed[0] == placed[1] and placed[3] == placed[4]
    assert placed == pytest.approx([0, 0, 1000, 2000, 2000], abs=0.1)


def test_a_stop_on_two_rows_is_two_places_if_a_loop_is_stated_between(tmp_path):
    stops = [(0, 0), (500, 0), (500, 0), (0, 0)]
    assert place(tmp_path, stops, [0, 500, 1500, 2000]) == pytest.approx([0, 500, 1500, 2000], abs=0.1)


def test_a_loop_with_one_stop_starts_and_ends_there(tmp_path):
    assert place(tmp_path, [(0, 0), (0, 0)], ["", ""]) == pytest.approx([0, 2000], abs=0.1)
