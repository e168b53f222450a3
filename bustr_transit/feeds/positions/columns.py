"""What agencies and tools call the columns of a table of positions."""


def _add_prefixes(*names: str) -> tuple[str, ...]:
    """Spell each name with the prefixes that flattening a GTFS-Realtime message or GeoJSON leaves."""
    prefixes = ("entity_vehicle_", "vehicle_", "", "properties_")
    return tuple(prefix + name for name in names for prefix in prefixes)


def _add_position_prefixes(*names: str) -> tuple[str, ...]:
    return _add_prefixes(
        *(holder + name for holder in ("position_", "", "location_", "gps_") for name in names)
    )


def _add_trip_prefixes(name: str) -> tuple[str, ...]:
    return _add_prefixes(f"trip_{name}", name)


def _add_suffixes(names: tuple[str, ...], *units: str) -> tuple[str, ...]:
    return tuple(name + unit for name in names for unit in ("", *units))


_TIMES = (
    # Beside a time that says that it is the vehicle's, a bare `timestamp` is the collector's.
    *("entity_vehicle_timestamp", "vehicle_timestamp", "event_timestamp", "position_timestamp"),
    *("location_timestamp", "gps_timestamp", "gps_datetime", "gps_time", "location_recorded_at_time"),
    "recorded_at_time",
    *("timestamp", "properties_timestamp", "event_time", "recorded_at", "recorded_time", "reported_at"),
    *("report_time", "fix_time", "device_time", "observed_at", "datetime", "local_time", "time", "ts"),
    *("tmstmp", "tst", "epoch", "unix_time", "last_updated", "updated_at"),
    *("last_location_update_time", "last_update_time"),
)

# The best name comes first.
ALIASES = {
    "vehicle_id": (
        *_add_prefixes("vehicle_id"),
        *("vehicle_ref", "vehicle_number", "vehicle_no", "vehicle_code", "vehicle", "veh_id", "veh", "vid"),
        *("bus_id", "bus_number", "bus_no", "bus", "fleet_number", "unit_id", "device_id", "ordem"),
        *_add_prefixes("vehicle_label", "label", "vehicle_license_plate", "license_plate"),
    ),
    "event_time": _add_suffixes(_TIMES, "utc", "gmt", "local", "s", "ms"),
    "date": ("date", "gps_date", "event_date", "report_date"),
    "latitude": _add_suffixes(_add_position_prefixes("latitude", "lat"), "deg", "y", "wgs84"),
    "longitude": _add_suffixes(
        _add_position_prefixes("longitude", "lon", "lng", "long"), "deg", "x", "wgs84"
    ),
    "route_id": (
        *_add_prefixes("trip_route_id", "route_id"),
        *("route", "route_tag", "line_ref", "line_id", "line", "rt", "route_short_name", "route_number"),
        *("route_no", "route_code", "route_name", "published_line_name", "lines"),
    ),
    "trip_id": (
        *_add_prefixes("trip_trip_id", "trip_id"),
        *("trip_id_scheduled", "gtfs_trip_id", "trip_id_performed", "trip", "trip_tag"),
        *("dated_vehicle_journey_ref", "vehicle_journey_ref"),
    ),
    "route_name": ("published_line_name", "route_short_name", "line_name"),
    # A bare `operator` is as often the driver.
    "operator_ref": ("operator_ref", "operator_code", "agency_id", "agency", "company"),
    "start_date": (*_add_trip_prefixes("start_date"), "service_date", "data_frame_ref"),
    "start_time": (*_add_trip_prefixes("start_time"), "origin_aimed_departure_time"),
    "direction_id": (*_add_trip_prefixes("direction_id"), "direction_ref"),
    "schedule_relationship": _add_trip_prefixes("schedule_relationship"),
    "trip_type": (),
    "trip_id_performed": (),
    "snapshot_time": ("header_timestamp", "feed_header_timestamp", "feed_timestamp", "response_timestamp"),
    "age_s": ("secs_since_report", "seconds_since_report"),
}
# These may name something else, so they count only if no name above does, nested or in another language.
LAST_RESORTS = {
    "vehicle_id": ("entity_id", "id"),
    "event_time": ("header_timestamp", "feed_timestamp", "date"),
}
REQUIRED = ("latitude", "longitude", "event_time", "vehicle_id")
# Where a row leaves a field blank, the first of these columns fills it.
FALLBACKS = {"vehicle_id": _add_prefixes("vehicle_label", "label"), "trip_id": ("trip_id_performed",)}
