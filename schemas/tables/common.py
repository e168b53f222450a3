"""Columns that mean the same in every table."""

from schemas.table import DATE, DOUBLE, INT, STRING, Column

AGENCY_ID = Column("agency_id", STRING, "The agency's `id` in the config.")
WEEK = Column("week", STRING, "ISO week of the service date, such as 2016-W50.")
SERVICE_DATE = Column("service_date", DATE, "The agency's operating day, which may run past midnight.")
FEED_ID = Column("feed_id", STRING, "The GTFS version, by its content.")
PATTERN_ID = Column("pattern_id", STRING, "The public route name and its ordered stops, by content.")
ROUTE_ID = Column("route_id", STRING, "GTFS `route_id`.")
DIRECTION_ID = Column("direction_id", INT, "GTFS `direction_id`.", optional=True, between=(0, 1))
STOP_ID = Column("stop_id", STRING, "GTFS `stop_id`.")
SEGMENT_ID = Column("segment_id", STRING, "A directed piece of street, by content.")
VEHICLE_ID = Column("vehicle_id", STRING, "The bus, as the agency names it.")
TRAJECTORY_ID = Column("trajectory_id", STRING, "One bus's run along one pattern, by content.")
RUN_ID = Column("run_id", STRING, "The test week, and a digest of the data and settings that were used.")
LATITUDE = Column("latitude", DOUBLE, "WGS 84 degrees north.", between=(-90, 90))
LONGITUDE = Column("longitude", DOUBLE, "WGS 84 degrees east.", between=(-180, 180))
