import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bustr_transit.network.road_links import match_road_links
from schemas.tables.network import SEGMENTS
from schemas.tables.observations import ROAD_LINKS


def line(*points):
    """Metres east and north of a point on the equator, where a degree is 111,195 m both ways."""
    return {
        "latitudes": [north / 111_195 for _, north in points],
        "longitudes": [30 + east / 111_195 for east, _ in points],
    }


def linked(links, segments):
    pairs = match_road_links(
        ROAD_LINKS.from_records([{"link_id": name, **link} for name, link in links.items()]),
        SEGMENTS.from_records(
            [{"segment_id": name, **line((0, 0), (100, 0)), **segment} for name, segment in segments.items()]
        ),
    )
    assert len(set(pairs["segment_id"].to_pylist())) == pairs.num_rows
    return dict(zip(*pairs.to_pydict().values(), strict=True))


@given(st.floats(0, 2 * np.pi))
def test_each_side_of_a_street_takes_the_link_that_runs_its_way(angle):
    def turned(*points):
        return line(*((z.real, z.imag) for z in np.exp(1j * angle) * np.array(points)))

    links = {"out": turned(-200 + 8j, 300 + 8j), "back": turned(300 - 3j, -200 - 3j)}
    segments = {
        "east": turned(0, 100),
        "west": turned(100, 0),
        "cross street": turned(50 - 20j, 50 + 20j),
        "next street": turned(90j, 100 + 90j),
        "past the end": turned(300, 400),
    }
    assert linked(links, segments) == {"east": "out", "west": "back"}


def test_a_segment_takes_the_link_that_covers_most_of_it():
    links = {"a": line((-300, 0), (35, 0)), "b": line((35, 0), (400, 0))}
    assert linked(links, {"s": {}}) == {"s": "b"}


def test_the_nearer_of_two_parallel_links_wins():
    links = {"a motorway": line((-300, 25), (400, 25)), "service road": line((-300, -4), (400, -4))}
    assert linked(links, {"s": {}}) == {"s": "service road"}


def test_a_line_is_followed_round_its_corner():
    segments = {"along": {}, "up": line((100, 0), (100, 100)), "diagonal": line((20, 20), (80, 80))}
    assert linked({"l": line((0, 0), (100, 0), (100, 100))}, segments) == {"along": "l", "up": "l"}


def test_end_points_allow_for_a_bend_that_a_full_line_would_show():
    bulge = {"s": line((450, 45), (550, 45))}
    assert linked({"l": line((0, 0), (1000, 0))}, bulge) == {"s": "l"}
    assert linked({"l": line((0, 0), (500, 0), (1000, 0))}, bulge) == {}


def test_a_node_pair_covers_the_way_between_its_nodes_in_one_direction():
    segments = {
        "first": {"way_id": "7", "node_ids": [1, 2]},
        "middle": {"way_id": "7", "node_ids": [2, 3, 4]},
        "last": {"way_id": "7", "node_ids": [4, 5]},
        "back": {"way_id": "7", "node_ids": [4, 3, 2, 1]},
        "side": {"way_id": "8", "node_ids": [2, 9]},
    }
    assert linked({"l": {"from_node_id": 1, "to_node_id": 4}}, segments) == {"first": "l", "middle": "l"}
    assert linked({"l": {"from_node_id": 3, "to_node_id": 2, "way_id": "7"}}, segments) == {"back": "l"}


def test_a_bare_way_fills_in_where_no_closer_link_fits():
    links = {"way": {"way_id": "7"}, "nodes": {"way_id": "7", "from_node_id": 1, "to_node_id": 2}}
    segments = {
        "out": {"way_id": "7", "node_ids": [1, 2]},
        "back": {"way_id": "7", "node_ids": [2, 1]},
        "cut from a shape": {},
    }
    assert linked(links, segments) == {"out": "nodes", "back": "way"}


def test_links_that_are_elsewhere_or_nowhere_match_nothing():
    links = {"far": line((9e4, 0), (9.1e4, 0)), "point": line((5, 0), (5, 0)), "unplaced": {}}
    assert linked(links, {"s": {}}) == {}
    assert linked({"point": links["point"]}, {"s": {}}) == {}
    assert linked({}, {"s": {}}) == {}
    assert linked(links, {}) == {}
