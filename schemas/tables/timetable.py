"""What GTFS says. Every version that was ever ingested stays, since old weeks refer to it."""

from schemas.table import BOOL, DATE, DOUBLE, INT, STRING, Column, Table, list_of
from schemas.tables.common import (
    AGENCY_ID,
    DIRECTION_ID,
    FEED_ID,
    LATITUDE,
    LONGITUDE,
    PATTERN_ID,
    ROUTE_ID,
    SERVICE_DATE,
    STOP_ID,
)

FEEDS = Table(
    "feeds",
    "a version of an agency's GTFS",
    (
        AGENCY_ID,
        FEED_ID,
        Column("source", STRING, "The file or folder that it was read from."),
        Column("timezone", STRING, "IANA time zone of the agency."),
        Column("start_date", DATE, "First date that it covers."),
        Column("end_date", DATE, "Last date that it covers."),
        Column("precedence", INT, "Its place among the agency's versions, oldest first. See `feed_dates`."),
        Column("feed_version", STRING, "GTFS `feed_version`.", optional=True),
        Column("published_date", DATE, "When it came out, if that is known.", optional=True),
        Column(
            "takeover_dates",
            list_of(DATE),
            "Dates from which it holds because it overwrote a version that starts no earlier.",
            optional=True,
        ),
        Column("digest", STRING, "Digest of all that was read, and of `route_types`.", optional=True),
        Column(
            "pattern_ids",
            list_of(STRING),
            "With no GTFS, the patterns that were driven, busiest first. Such a version has no trips.",
            optional=True,
        ),
    ),
    key=("agency_id", "feed_id"),
)

FEED_DATES = Table(
    "feed_dates",
    "a date, and the GTFS version in force on it",
    (
        AGENCY_ID,
        SERVICE_DATE,
        FEED_ID,
        Column(
            "reason",
            STRING,
            "Why this one: `only_version`, `regular_service`, `published`, `latest_start`, `name`, "
            "`trip_ids` or `earlier_trip_ids`.",
        ),
    ),
    key=("agency_id", "service_date"),
)

FEED_HANDOVERS = Table(
    "feed_handovers",
    "what a GTFS file or folder was found to hold, each time that changed",
    (
        AGENCY_ID,
        Column("name", STRING, "The file or folder."),
        Column("number", INT, "1 for what it first held, 2 for what overwrote that, and so on."),
        Column("feed_ids", list_of(STRING), "The versions in it."),
        Column(
            "first_unseen_date",
            DATE,
            "The day after the last with pings or stop visits, when it was overwritten.",
            optional=True,
        ),
    ),
    key=("agency_id", "name", "number"),
)

REPORTED_TRIPS = Table(
    "reported_trips",
    "a day's distinct trip ids, as pings or stop visits report them; kept once an agency has two versions",
    (
        AGENCY_ID,
        SERVICE_DATE,
        Column("trip_ids", list_of(STRING), "The ids, sorted."),
        Column("fingerprint", STRING, "Digest of the rows that they were read from, as in `builds`."),
    ),
    key=("agency_id", "service_date"),
)

ROUTES = Table(
    "routes",
    "a route in a GTFS version",
    (
        AGENCY_ID,
        FEED_ID,
        ROUTE_ID,
        Column("route_name", STRING, "The public name: the short one, else the long one."),
        Column("route_long_name", STRING, "GTFS `route_long_name`.", optional=True),
        Column("route_type", INT, "GTFS `route_type`."),
        Column("is_modelled", BOOL, "Whether its type is among those that the config takes."),
        Column("operator_id", STRING, "GTFS `agency_id`: who runs it.", optional=True),
        Column("operator_name", STRING, "GTFS `agency_name`.", optional=True),
    ),
    key=("agency_id", "feed_id", "route_id"),
)

STOPS = Table(
    "stops",
    "a stop in a GTFS version",
    (
        AGENCY_ID,
        FEED_ID,
        STOP_ID,
        Column("stop_name", STRING, "GTFS `stop_name`.", optional=True),
        LATITUDE,
        LONGITUDE,
    ),
    key=("agency_id", "feed_id", "stop_id"),
)

PATTERNS = Table(
    "patterns",
    "a route's exact sequence of stops",
    (
        AGENCY_ID,
        PATTERN_ID,
        ROUTE_ID,
        DIRECTION_ID,
        Column("route_name", STRING, "The public name of the route."),
        Column("headsign", STRING, "The most common headsign of its trips.", optional=True),
        Column("stop_ids", list_of(STRING), "Its stops, in order."),
    ),
    key=("agency_id", "pattern_id"),
)

TRIPS = Table(
    "trips",
    "a scheduled trip, or the template of a frequency-based one",
    (
        AGENCY_ID,
        FEED_ID,
        Column("trip_id", STRING, "GTFS `trip_id`."),
        ROUTE_ID,
        PATTERN_ID,
        DIRECTION_ID,
        Column("service_id", STRING, "GTFS `service_id`; its dates are in `service_dates`."),
        Column("shape_id", STRING, "GTFS `shape_id`.", optional=True),
        Column("stop_sequences", list_of(INT), "GTFS `stop_sequence` of each stop of the pattern."),
        Column(
            "arrivals_s",
            list_of(INT),
            "Arrival at each stop, in seconds since 12 hours before noon, as in GTFS. Blanks are filled.",
        ),
        Column("departures_s", list_of(INT), "Departure from each stop, counted the same way."),
        Column("window_starts_s", list_of(INT), "Start of each frequency window; empty for a plain trip."),
        Column("window_ends_s", list_of(INT), "End of each frequency window."),
        Column("window_headways_s", list_of(INT), "Time between departures in each window."),
        Column("window_is_exact", list_of(BOOL), "GTFS `exact_times` of each window."),
        Column("block_id", STRING, "GTFS `block_id`: the trips that one bus drives in turn.", optional=True),
        Column("headsign", STRING, "GTFS `trip_headsign`.", optional=True),
        Column(
            "timepoints",
            list_of(BOOL),
            "Whether each stop's time is exact: it is given, and GTFS `timepoint` is not 0.",
            optional=True,
        ),
        Column("pickup_types", list_of(INT), "GTFS `pickup_type` of each stop; 0 if blank.", optional=True),
        Column("drop_off_types", list_of(INT), "GTFS `drop_off_type`, likewise.", optional=True),
        Column(
            "shape_dists",
            list_of(DOUBLE),
            "GTFS `shape_dist_traveled` of each stop, in the feed's own unit; null where blank.",
            optional=True,
        ),
    ),
    key=("agency_id", "feed_id", "trip_id"),
)

SERVICE_DATES = Table(
    "service_dates",
    "a date on which a service runs",
    (AGENCY_ID, FEED_ID, Column("service_id", STRING, "GTFS `service_id`."), SERVICE_DATE),
    key=("agency_id", "feed_id", "service_id", "service_date"),
)

SHAPES = Table(
    "shapes",
    "a shape as the agency drew it",
    (
        AGENCY_ID,
        FEED_ID,
        Column("shape_id", STRING, "GTFS `shape_id`."),
        Column("latitudes", list_of(DOUBLE), "Its points, in order."),
        Column("longitudes", list_of(DOUBLE), "Its points, in order."),
        Column("shape_dists", list_of(DOUBLE), "GTFS `shape_dist_traveled` of each point.", optional=True),
    ),
    key=("agency_id", "feed_id", "shape_id"),
)
