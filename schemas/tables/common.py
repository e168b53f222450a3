"""Columns that mean the same in every table."""

from schemas.table import DATE, DOUBLE, INT, STRING, Column

AGENCY_ID = Column("agency_id", STRING, "The agency's `id` in the config.")
WEEK = Column("week", STRING, "ISO week of the service date, such as 2016-W50.")
SERVICE_DATE = Column("service_date", DATE, "The agency's operating day, which may run past midnight.")
FEED_ID = Column("feed_id", STRING, "The GTFS version: a digest of its content.")
PATTERN_ID = Column("pattern_id", STRING, "The pattern: a digest of its route's public name and its stops.")
ROUTE_ID = Column("route_id", STRING, "GTFS `route_id`.")
DIRECTION_ID = Column("direction_id", INT, "GTFS `direction_id`.", optional=True, between=(0, 1))
STOP_ID = Column("stop_id", STRING, "GTFS `stop_id`.")
SEGMENT_ID = Column("segment_id", STRING, "The segment, a directed piece of street. See `segments`.")
VEHICLE_ID = Column("vehicle_id", STRING, "The bus, as the agency names it.")
TRAJECTORY_ID = Column("trajectory_id", STRING, "The trajectory: a digest of its bus, pattern and start.")
RUN_ID = Column("run_id", STRING, "The pipeline's run: its test week, and a digest of its data and settings.")
LATITUDE = Column("latitude", DOUBLE, "WGS 84 degrees north.", between=(-90, 90))
LONGITUDE = Column("longitude", DOUBLE, "WGS 84 degrees east.", between=(-180, 180))
