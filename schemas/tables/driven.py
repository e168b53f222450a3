"""What stands in for GTFS where an agency has none. Its `feeds` and `patterns` are made from these."""

from schemas.table import INT, STRING, Column, Table, list_of
from schemas.tables.common import AGENCY_ID, LATITUDE, LONGITUDE, STOP_ID, WEEK

LISTED_STOPS = Table(
    "listed_stops",
    "a stop that the `stops` file of an agency with no GTFS lists, or once listed",
    (AGENCY_ID, STOP_ID, Column("stop_name", STRING, "Its name.", optional=True), LATITUDE, LONGITUDE),
    key=("agency_id", "stop_id"),
)

DRIVEN_PATTERNS = Table(
    "driven_patterns",
    "a sequence of stops that a route of an agency with no GTFS drove in one week",
    (
        AGENCY_ID,
        WEEK,
        Column("route_id", STRING, "The route, as reported; `unnamed` if none was."),
        Column("stop_ids", list_of(STRING), "The stops, in order, with those that some trips missed."),
        Column("trips", INT, "How many trips drove it from end to end.", between=(1, None)),
    ),
)
