"""Stop visits in pairs: one bus at two stops, and two buses at one stop."""

from schemas.table import DOUBLE, INSTANT, INT, STRING, Column, Table
from schemas.tables.common import (
    AGENCY_ID,
    PATTERN_ID,
    ROUTE_ID,
    SERVICE_DATE,
    STOP_ID,
    TRAJECTORY_ID,
    VEHICLE_ID,
    WEEK,
)

_TRAJECTORY = (AGENCY_ID, WEEK, SERVICE_DATE, ROUTE_ID, PATTERN_ID, TRAJECTORY_ID, VEHICLE_ID)

LINK_TIMES = Table(
    "link_times",
    "a bus driving from one stop to the next",
    (
        *_TRAJECTORY,
        Column("link_index", INT, "`stop_index` of the stop that it left.", between=(0, None)),
        Column("from_stop_id", STRING, "The stop that it left."),
        Column("to_stop_id", STRING, "The next stop of its pattern."),
        Column("length_m", DOUBLE, "Distance between them along the path.", between=(0, None)),
        Column("departure_time", INSTANT, "When it left the stop, or if that is unknown, reached it."),
        Column("running_s", DOUBLE, "Time to reach the next stop, without the dwell.", between=(0, None)),
        Column("dwell_s", DOUBLE, "Time at the stop that it left.", optional=True, between=(0, None)),
        Column("known_time", INSTANT, "When the ping or stop visit that completes it arrived."),
    ),
    key=("agency_id", "trajectory_id", "link_index"),
)

HEADWAYS = Table(
    "headways",
    "a bus at a stop that its route has already served that day",
    (
        *_TRAJECTORY,
        STOP_ID,
        Column("stop_index", INT, "Position among the pattern's stops, from 0.", between=(0, None)),
        Column("event_time", INSTANT, "When it left the stop, or if that is unknown, reached it."),
        Column(
            "headway_s",
            DOUBLE,
            "Time since the last bus of the same pattern. A bus that was not seen lengthens it.",
            optional=True,
            between=(0, None),
        ),
        Column(
            "route_headway_s",
            DOUBLE,
            "Time since the last bus of any of the route's patterns. Buses that start at this stop are "
            "compared only with each other.",
            between=(0, None),
        ),
    ),
    key=("agency_id", "trajectory_id", "stop_index"),
)
