"""What buses did, placed on the network."""

from schemas.table import BOOL, DOUBLE, FLOAT, INSTANT, INT, LONG, STRING, Column, Table
from schemas.tables.common import (
    AGENCY_ID,
    DIRECTION_ID,
    FEED_ID,
    PATTERN_ID,
    ROUTE_ID,
    SEGMENT_ID,
    SERVICE_DATE,
    STOP_ID,
    TRAJECTORY_ID,
    VEHICLE_ID,
    WEEK,
)

TRIP_CONFIDENCES = ("doubtful", "likely", "sure")

_TRIP_ID = Column("trip_id", STRING, "The GTFS trip that the bus was serving, if one fits.", optional=True)
_ALONG = Column("along_m", DOUBLE, "Distance from the start of the pattern's path.", between=(0, None))
_KNOWN_TIME = Column("known_time", INSTANT, "When the ping or stop visit that completes it arrived.")

TRAJECTORIES = Table(
    "trajectories",
    "one bus driving one pattern once",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        TRAJECTORY_ID,
        VEHICLE_ID,
        FEED_ID,
        PATTERN_ID,
        ROUTE_ID,
        DIRECTION_ID,
        _TRIP_ID,
        Column("trip_is_reported", BOOL, "Whether the agency named the trip; otherwise it is inferred."),
        Column(
            "trip_confidence",
            STRING,
            "How sure the trip is, given the ids, the timetable and the other buses. Null if there is no "
            "trip, or if the week was matched before this was stored.",
            optional=True,
            one_of=TRIP_CONFIDENCES,
        ),
        Column(
            "schedule_origin_time",
            INSTANT,
            "The instant that the trip's times in `trips` count from. For a trip with a headway but no fixed "
            "times, it is chosen so that the trip starts when the bus really did.",
            optional=True,
        ),
        Column("observed_by", STRING, "What it was built from.", one_of=("pings", "stop_visits")),
        Column("start_time", INSTANT, "Time of its first ping or stop visit."),
        Column("end_time", INSTANT, "Time of its last ping or stop visit."),
        Column("start_m", DOUBLE, "Distance along the path at `start_time`.", between=(0, None)),
        Column("end_m", DOUBLE, "Distance along the path at `end_time`.", between=(0, None)),
        Column("reports", INT, "How many pings or stop visits it has.", between=(1, None)),
    ),
    key=("agency_id", "trajectory_id"),
)

MATCHED_PINGS = Table(
    "matched_pings",
    "a ping placed on a pattern",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        VEHICLE_ID,
        Column("event_time", INSTANT, "As in `pings`."),
        TRAJECTORY_ID,
        PATTERN_ID,
        _TRIP_ID,
        _ALONG,
        Column("offset_m", FLOAT, "Distance from the ping to the path.", between=(0, 1000)),
        Column("next_stop_sequence", INT, "GTFS `stop_sequence` of the stop ahead.", between=(0, None)),
        Column("is_layover", BOOL, "The bus is waiting at a terminal, before or after driving the pattern."),
        Column("is_repeat", BOOL, "The position is that of the ping before, so it may be stale."),
    ),
    key=("agency_id", "vehicle_id", "event_time"),
)

STOP_VISITS = Table(
    "stop_visits",
    "a bus at a stop",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        Column("trip_id_performed", STRING, "TIDES: the agency's id for this trip, else `trajectory_id`."),
        Column("trip_stop_sequence", INT, "TIDES: the order of the visit, from 1.", between=(1, None)),
        Column("scheduled_stop_sequence", INT, "TIDES: GTFS `stop_sequence`."),
        PATTERN_ID,
        VEHICLE_ID,
        STOP_ID,
        Column("schedule_arrival_time", INSTANT, "TIDES: when it was due.", optional=True),
        Column("schedule_departure_time", INSTANT, "TIDES: when it was due to leave.", optional=True),
        Column("actual_arrival_time", INSTANT, "TIDES: when it arrived.", optional=True),
        Column("actual_departure_time", INSTANT, "TIDES: when it left.", optional=True),
        Column("dwell", INT, "TIDES: seconds at the stop.", optional=True, between=(0, None)),
        Column("delay_s", FLOAT, "Lateness of the arrival; at a first stop, the departure.", optional=True),
        TRAJECTORY_ID,
        ROUTE_ID,
        Column("trip_id_scheduled", STRING, _TRIP_ID.meaning, optional=True),
        Column("stop_index", INT, "Position among the pattern's stops, from 0.", between=(0, None)),
        _ALONG,
        _KNOWN_TIME,
        Column("is_forecast", BOOL, "A reported visit's times are its last forecast.", optional=True),
    ),
    key=("agency_id", "trajectory_id", "stop_index"),
)

TRAVERSALS = Table(
    "traversals",
    "a bus driving one whole segment, with any time at its stops",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        SEGMENT_ID,
        TRAJECTORY_ID,
        VEHICLE_ID,
        PATTERN_ID,
        Column("enter_time", INSTANT, "When it entered, interpolated between pings or stop visits."),
        Column("duration_s", FLOAT, "How long it took.", between=(0, None)),
        Column("length_m", FLOAT, "The segment's length along this pattern's path.", between=(0, None)),
        _KNOWN_TIME,
    ),
)

SEGMENT_DAYS = Table(
    "segment_days",
    "a segment's traversals on one day, summed",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        SEGMENT_ID,
        Column("traversals", LONG, "How many there were.", between=(1, None)),
        Column("duration_s", DOUBLE, "Their total time.", between=(0, None)),
        Column("length_m", DOUBLE, "Their total distance.", between=(0, None)),
    ),
    key=("agency_id", "service_date", "segment_id"),
)
