"""What was reported, cleaned but not yet placed on the network."""

from schemas.table import BOOL, BYTE, DATE, DOUBLE, FLOAT, INSTANT, INT, LONG, STRING, Column, Table, list_of
from schemas.tables.common import AGENCY_ID, LATITUDE, LONGITUDE, SERVICE_DATE, VEHICLE_ID, WEEK

_REPORTED_ROUTE = Column("route_id", STRING, "The route, as reported.", optional=True)
_SOURCE = Column("source", STRING, "The file that it came from.")
# As TIDES spells them. On all but the first, the bus carries no riders.
TRIP_TYPES = (
    *("In service", "Deadhead", "Layover", "Pullout", "Pullin", "Extra Pullout", "Extra Pullin"),
    *("Deadhead To Layover", "Deadhead From Layover", "Other not in service"),
)

PINGS = Table(
    "pings",
    "a ping: one reported position of a bus",
    (
        AGENCY_ID,
        WEEK,
        VEHICLE_ID,
        Column("event_time", INSTANT, "When the position was measured."),
        LATITUDE,
        LONGITUDE,
        _REPORTED_ROUTE,
        Column("trip_id", STRING, "The trip, as reported.", optional=True),
        _SOURCE,
        Column("route_name", STRING, "The route's public name, as reported.", optional=True),
        Column("operator_id", STRING, "The company that runs the bus, as reported.", optional=True),
        Column("start_date", DATE, "The trip's service date, as reported.", optional=True),
        Column(
            "start_time_s",
            INT,
            "When the trip was due to start, as reported, in seconds after local midnight. May pass 24 h.",
            optional=True,
        ),
        Column("direction_id", BYTE, "GTFS `direction_id`, 0 or 1, as reported.", optional=True),
        Column(
            "schedule_relationship",
            STRING,
            "GTFS-Realtime: how the trip relates to the timetable, such as `SCHEDULED` or `ADDED`.",
            optional=True,
        ),
        Column("trip_type", STRING, "TIDES: `In service`, or a kind of empty running.", optional=True),
    ),
    key=("agency_id", "vehicle_id", "event_time"),
)

REPORTED_VISITS = Table(
    "reported_visits",
    "a stop visit as the agency reported it",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        Column("trip_id_performed", STRING, "TIDES: the trip as driven, unique within its service date."),
        Column("trip_stop_sequence", INT, "TIDES: the order of the visit within that trip."),
        Column("stop_id", STRING, "The stop. A trip update may give only its sequence.", optional=True),
        Column("vehicle_id", STRING, VEHICLE_ID.meaning, optional=True),
        _REPORTED_ROUTE,
        Column("trip_id_scheduled", STRING, "GTFS `trip_id`, as reported.", optional=True),
        Column("actual_arrival_time", INSTANT, "When the bus arrived.", optional=True),
        Column("actual_departure_time", INSTANT, "When the bus left.", optional=True),
        _SOURCE,
        Column(
            "forecast_time",
            INSTANT,
            "If the times are a forecast, when it was made: it is the last one that the files hold.",
            optional=True,
        ),
        Column("arrival_delay_s", INT, "Lateness, where a forecast has it and no time.", optional=True),
        Column("departure_delay_s", INT, "The same for the departure.", optional=True),
        Column("trip_start", STRING, "The trip's start time, as reported.", optional=True),
        Column(
            "source_row",
            LONG,
            "If the file has no sequence, the row's place in it, which orders visits that have equal times.",
            optional=True,
        ),
    ),
    key=("agency_id", "service_date", "trip_id_performed", "trip_stop_sequence"),
)

WEATHER_READINGS = (
    Column("temperature_c", FLOAT, "Air temperature.", optional=True, between=(-90, 60)),
    Column("precipitation_mm", FLOAT, "Water fallen in the last hour.", optional=True, between=(0, 400)),
    Column("humidity_pct", FLOAT, "Relative humidity.", optional=True, between=(0, 100)),
    Column("wind_speed_mps", FLOAT, "Wind speed.", optional=True, between=(0, 120)),
    Column("visibility_km", FLOAT, "Visibility.", optional=True, between=(0, None)),
    Column("is_raining", BOOL, "Rain or drizzle was reported.", optional=True),
    Column("is_snowing", BOOL, "Snow or ice was reported.", optional=True),
)

WEATHER = Table(
    "weather",
    "a weather station's reading",
    (
        AGENCY_ID,
        WEEK,
        Column("station_id", STRING, "The station."),
        Column("event_time", INSTANT, "When the reading was complete, and so could be known."),
        Column("latitude", DOUBLE, "The station's latitude.", optional=True, between=(-90, 90)),
        Column("longitude", DOUBLE, "The station's longitude.", optional=True, between=(-180, 180)),
        *WEATHER_READINGS,
        _SOURCE,
    ),
    key=("agency_id", "station_id", "event_time"),
)

_LINK_ID = Column("link_id", STRING, "The road link, as the supplied speed table names it.")
_ROAD_SPEED = Column("speed_mps", FLOAT, "Speed of general traffic.", between=(0, 70))

ROAD_LINKS = Table(
    "road_links",
    "a road link: a stretch of road that the supplied speeds describe",
    (
        AGENCY_ID,
        _LINK_ID,
        Column("latitudes", list_of(DOUBLE), "Its points, in the direction of travel.", optional=True),
        Column("longitudes", list_of(DOUBLE), "Its points, in the direction of travel.", optional=True),
        Column("way_id", STRING, "Its OpenStreetMap way.", optional=True),
        Column("from_node_id", LONG, "The OpenStreetMap node where it starts.", optional=True),
        Column("to_node_id", LONG, "The OpenStreetMap node where it ends.", optional=True),
    ),
    key=("agency_id", "link_id"),
)

ROAD_SPEEDS = Table(
    "road_speeds",
    "a supplied speed on a road link at a moment",
    (
        AGENCY_ID,
        WEEK,
        _LINK_ID,
        Column("event_time", INSTANT, "When this speed starts to apply."),
        _ROAD_SPEED,
        _SOURCE,
    ),
    key=("agency_id", "link_id", "event_time"),
)

ROAD_PROFILES = Table(
    "road_profiles",
    "a supplied typical speed on a road link at a time of the week",
    (
        AGENCY_ID,
        _LINK_ID,
        Column(
            "time_of_week_s",
            INT,
            "When this speed starts to apply, in seconds after local Monday 00:00.",
            between=(0, 604_799),
        ),
        _ROAD_SPEED,
    ),
    key=("agency_id", "link_id", "time_of_week_s"),
)
