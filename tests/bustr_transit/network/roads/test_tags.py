import pytest

from bustr_transit.network.roads.tags import read_cost_per_m, read_directions, read_speed_limit_mps


def tags(text):
    return dict(pair.split("=") for pair in text.split(", "))


@pytest.mark.parametrize(
    ("text", "is_open"),
    [
        ("highway=primary_link", True),
        ("highway=footway", False),
        ("highway=pedestrian", False),
        ("highway=pedestrian, psv=yes", True),
        ("highway=busway, access=no", True),
        ("highway=service, access=no", False),
        ("highway=service, access=no, bus=designated", True),
        ("highway=service, access=private", True),
        ("highway=residential, bus=no", False),
        ("highway=service, area=yes", False),
    ],
)
def test_which_ways_a_bus_may_drive(text, is_open):
    assert (read_cost_per_m(tags(text)) is not None) == is_open


@pytest.mark.parametrize(
    ("text", "open_ways"),
    [
        ("highway=primary", (True, True)),
        ("oneway=yes", (True, False)),
        ("oneway=-1", (False, True)),
        ("junction=roundabout", (True, False)),
        ("highway=motorway", (True, False)),
        ("highway=motorway, oneway=no", (True, True)),
        ("oneway=yes, oneway:bus=no", (True, True)),
        ("oneway=yes, busway:left=opposite_lane", (True, True)),
        ("oneway=yes, lanes:psv:backward=1", (True, True)),
        ("oneway=yes, busway:right=lane", (True, False)),
    ],
)
def test_which_directions_a_bus_may_drive(text, open_ways):
    assert read_directions(tags(text)) == open_ways


@pytest.mark.parametrize(
    ("text", "limit_mps"),
    [
        ("maxspeed=36", 10),
        ("maxspeed=25 mph", 11.176),
        ("maxspeed=90, maxspeed:bus=72", 20),
        ("maxspeed:forward=54, maxspeed:backward=36", 15),
        ("maxspeed=BR:urban", None),
    ],
)
def test_speed_limits(text, limit_mps):
    assert read_speed_limit_mps(tags(text), "forward") == pytest.approx(limit_mps)
