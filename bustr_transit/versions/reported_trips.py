"""The trip ids that buses reported on each day, which tell what GTFS version they were running."""

from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.versions.choice import ReportedTrips
from schemas.lake import Lake
from schemas.tables.observations import PINGS, REPORTED_VISITS
from schemas.tables.timetable import REPORTED_TRIPS
from schemas.weeks import service_dates_of

# The columns that `list_reported_trips` needs, of each table that it takes.
REPORTING_COLUMNS = {
    PINGS: ["event_time", "trip_id"],
    REPORTED_VISITS: ["service_date", "trip_id_scheduled", "trip_id_performed"],
}


def list_reported_trips(rows: pa.Table, timezone: str) -> dict[date, pa.Array]:
    """List each service date's distinct trip ids, sorted, from rows of `pings` or `reported_visits`."""
    if "trip_id" in rows.column_names:
        days, trip_ids = service_dates_of(rows["event_time"], timezone), rows["trip_id"]
    else:
        days, trip_ids = (
            rows["service_date"],
            pc.coalesce(rows["trip_id_scheduled"], rows["trip_id_performed"]),
        )
    named = pa.table({"day": days, "trip_id": trip_ids}).drop_null()
    listed = named.group_by("day").aggregate([("trip_id", "distinct")])
    return {
        day.as_py(): ids.values.sort()
        for day, ids in zip(listed["day"], listed["trip_id_distinct"], strict=True)
    }


def load_reported_trips(lake: Lake, agency_id: str) -> ReportedTrips:
    """Read `reported_trips`."""
    return index_reported_trips(lake.read(REPORTED_TRIPS, where=pc.field("agency_id") == agency_id))


def index_reported_trips(rows: pa.Table) -> ReportedTrips:
    """Index rows of `reported_trips` by their date."""
    return {day.as_py(): ids.values for day, ids in zip(rows["service_date"], rows["trip_ids"], strict=True)}
