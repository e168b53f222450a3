"""The streets that patterns drive."""

from schemas.table import BOOL, DOUBLE, FLOAT, INT, LONG, STRING, Column, Table, list_of
from schemas.tables.common import AGENCY_ID, DIRECTION_ID, FEED_ID, PATTERN_ID, ROUTE_ID, SEGMENT_ID

SEGMENTS = Table(
    "segments",
    "a directed piece of street of about 100 m or less, shared by the routes that drive it",
    (
        AGENCY_ID,
        SEGMENT_ID,
        Column("length_m", FLOAT, "Its length.", between=(0, 250)),
        Column("latitudes", list_of(DOUBLE), "Its points, in the direction of travel."),
        Column("longitudes", list_of(DOUBLE), "Its points, in the direction of travel."),
        Column("way_id", STRING, "The OpenStreetMap way that it is part of.", optional=True),
        Column("node_ids", list_of(LONG), "The way's nodes that it spans, in order.", optional=True),
        Column("road_class", STRING, "The way's `highway` tag.", optional=True),
        Column("speed_limit_mps", FLOAT, "The way's speed limit.", optional=True),
        Column("intersections", INT, "Junctions on it, counting its end but not its start.", optional=True),
        Column("signals", INT, "Traffic signals on it, counted the same way.", optional=True),
        Column(
            "is_retired",
            BOOL,
            "Whether its street has been cut again, so that other segments took its place.",
            optional=True,
        ),
    ),
    key=("agency_id", "segment_id"),
)

PATHS = Table(
    "paths",
    "where a pattern drives in a GTFS version",
    (
        AGENCY_ID,
        FEED_ID,
        PATTERN_ID,
        ROUTE_ID,
        DIRECTION_ID,
        Column("shape_id", STRING, "The shape that most of its trips name.", optional=True),
        Column(
            "drawn_from",
            STRING,
            "`shape`; `roads`, routed between the stops; or `stops`, straight lines between them.",
            one_of=("shape", "roads", "stops"),
        ),
        Column("length_m", DOUBLE, "Its length.", between=(0, None)),
        Column("on_roads_m", DOUBLE, "How much of it was matched to OpenStreetMap roads.", between=(0, None)),
        Column("latitudes", list_of(DOUBLE), "Its points, in order."),
        Column("longitudes", list_of(DOUBLE), "Its points, in order."),
        Column("points_along_m", list_of(DOUBLE), "Distance of each point from the start."),
        Column("stop_ids", list_of(STRING), "The pattern's stops, in order."),
        Column("stops_along_m", list_of(DOUBLE), "Distance of each stop from the start; never falls."),
        Column("segment_ids", list_of(STRING), "The segments that tile it from end to end."),
        Column("segment_ends_m", list_of(DOUBLE), "Where each segment ends, and so the next begins."),
        Column(
            "laid_with", STRING, "Digest of the settings and extract that it was last held to.", optional=True
        ),
        Column(
            "digest", STRING, "Digest of its stops' places and its segments, for fingerprints.", optional=True
        ),
    ),
    key=("agency_id", "feed_id", "pattern_id"),
)
