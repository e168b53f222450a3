"""Two parallel streets, 1-2-3 and 4-5-6, joined by three cross streets. Node 2 has signals."""

import logging
from itertools import groupby

import pytest

from benchmarks import roads as benchmark
from bustr_transit.geometry import Plane
from schemas.errors import InputError
from tests.bustr_transit.feeds.gtfs.small import read
from tests.bustr_transit.network.streets import degrees, networks, paths, route

ROAD = {"highway": "residential"}
ONE_WAY = ROAD | {"oneway": "yes"}


def town(folder, apart_m=200, south=ROAD, north=ROAD, more=()):
    nodes = {1 + 3 * row + column: (270 * column, apart_m * row) for row in range(2) for column in range(3)}
    ways = [([1, 2, 3], south), ([4, 5, 6], north), ([1, 4], ROAD), ([2, 5], ROAD), ([3, 6], ROAD), *more]
    lines = []
    for way_id, (refs, tags) in enumerate(ways, 1):  # ways first, as Overpass writes them
        inner = [
            *(f'<nd ref="{ref}"/>' for ref in refs),
            *(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()),
        ]
        lines.append(f'<way id="{way_id}">{"".join(inner)}</way>')
    for node_id, point in nodes.items():
        signals = '<tag k="highway" v="traffic_signals"/>' * (node_id == 2)
        lines.append(
            '<node id="{}" lat="{:.7f}" lon="{:.7f}">{}</node>'.format(node_id, *degrees(point), signals)
        )
    (folder / "town.osm").write_text(f'<osm version="0.6">{"".join(lines)}</osm>')
    return folder / "town.osm"


def ways_of(path):
    return [way_id for way_id, _ in groupby(segment["way_id"] for segment in path["segments"])]


def test_segments_are_pieces_of_ways_with_their_attributes(tmp_path):
    osm = town(tmp_path, south={"highway": "primary", "maxspeed": "54"})
    found = paths(tmp_path, osm, a=route((0, 7), (200, -8), (540, 6)), b=route((540, 0), (0, 0)))
    east, west = found["a"]["segments"], found["b"]["segments"]
    assert {(row["way_id"], row["road_class"], row["speed_limit_mps"]) for row in east} == {
        ("1", "primary", 15)
    }
    assert [row["length_m"] for row in east] == pytest.approx([90] * 6, abs=0.1)
    assert [row["node_ids"] for row in west] == [[3, 2]] * 3 + [[2, 1]] * 3
    for rows in (east, west):
        assert (
            [row["signals"] for row in rows] == [row["intersections"] for row in rows] == [0, 0, 1, 0, 0, 0]
        )
    assert found["a"]["on_roads_m"] == pytest.approx(found["a"]["length_m"])
    assert set(found["a"]["segment_ids"]).isdisjoint(found["b"]["segment_ids"])


@pytest.mark.parametrize(
    ("south", "way_id"),
    [
        (ONE_WAY, "2"),
        (ROAD | {"junction": "roundabout"}, "2"),
        (ROAD | {"access": "no"}, "2"),
        (ONE_WAY | {"oneway:bus": "no"}, "1"),
        ({"highway": "service", "access": "no", "bus": "designated"}, "1"),
    ],
)
def test_a_shape_takes_the_nearest_road_that_a_bus_may_drive_its_way(tmp_path, south, way_id):
    osm = town(tmp_path, apart_m=20, south=south)
    assert ways_of(paths(tmp_path, osm, a=route((500, 5), (40, 5)))["a"]) == [way_id]


def test_a_wobble_towards_the_next_road_does_not_leave_this_one(tmp_path):
    osm = town(tmp_path, apart_m=24)
    shape = route((20, 0), (110, 0), (135, 19), (160, 0), (520, 0))
    assert ways_of(paths(tmp_path, osm, a=shape)["a"]) == ["1"]


def test_beyond_the_extract_the_shape_stands_in_and_the_log_says_how_much(tmp_path, caplog):
    osm = town(tmp_path, more=[([3, 99], ROAD)])  # node 99 lies beyond the extract's edge
    with caplog.at_level(logging.INFO):
        path = paths(tmp_path, osm, a=route((0, 0), (2540, 0)))["a"]
    assert (ways_of(path), path["on_roads_m"]) == (["1", None], pytest.approx(540, abs=25))
    assert "2.0 of 2.5 km" in caplog.text


def test_without_a_shape_the_path_goes_round_a_one_way_street(tmp_path):
    path = paths(tmp_path, town(tmp_path, south=ONE_WAY), a=route(stops=[(275, 50), (-5, 50)]))["a"]
    assert (path["drawn_from"], ways_of(path)) == ("roads", ["4", "2", "3"])
    assert path["stops_along_m"] == pytest.approx([0, 150 + 270 + 150], abs=0.5)


def test_routing_goes_straight_to_stops_that_no_road_reaches(tmp_path):
    inside, outside = route(stops=[(100, -4), (540, -4), (540, -904)]), route(stops=[(0, 2000), (500, 2000)])
    found = paths(tmp_path, town(tmp_path), a=inside, b=outside)
    assert (ways_of(found["a"]), found["a"]["length_m"]) == (["1", None], pytest.approx(440 + 904, abs=5))
    assert (found["b"]["drawn_from"], found["b"]["on_roads_m"]) == ("stops", 0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("town.osm", None, "no such file"),
        ("town.pbf", "<html>Not found</html>", "not readable as OpenStreetMap"),
        ("town.osm", '<osm version="0.6"></osm>', "no road that a bus may drive"),
        ("town.osm", '<!DOCTYPE osm [<!ENTITY a "b">]><osm version="0.6">&a;</osm>', "entities"),
    ],
)
def test_an_extract_that_cannot_be_used_says_why(tmp_path, name, content, message):
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        paths(tmp_path, tmp_path / name, a=route((0, 0), (500, 0)))


@pytest.mark.slow
def test_porto_alegre_is_matched_and_routed_within_25_m(real_data):
    folder = real_data / "formats/osm/porto_alegre"
    ((feed, _),), osm = read(folder / "poa_eptc.zip"), folder / "poa_osm.pbf"
    drawn, routed = networks(feed, benchmark.drop_shapes(feed), osm=osm)
    plane = Plane(-30, -51.2)
    streets = benchmark.read_streets(str(osm), plane)
    for (points, near), least in (
        (benchmark.check_matched(drawn, plane), 0.95),
        (benchmark.check_routed(routed, drawn, plane), 0.85),
    ):
        assert near[benchmark.is_inside(points, streets)].mean() >= least
