"""Tables in the formats of other tools."""

from pathlib import Path

from bustr.analysis.database import Database
from bustr.output import as_json, open_output, write_rows
from schemas.errors import NotEnoughDataError
from schemas.table import Table
from schemas.tables.movement import SEGMENT_DAYS, STOP_VISITS

# Six decimals of a degree are about 10 cm.
_SEGMENTS = """
    SELECT 'Feature' AS type,
        {type: 'LineString', coordinates: [
            [round(point[1], 6), round(point[2], 6)] FOR point IN list_zip(longitudes, latitudes)
        ]} AS geometry,
        speeds AS properties
    FROM segment_speeds speeds JOIN segments USING (agency_id, segment_id)
    WHERE agency_id = coalesce($agency, agency_id) AND passes >= $min_passes
    ORDER BY agency_id, segment_id
"""

_INSTANTS = ", ".join(
    f"strftime(make_timestamp(epoch_us({name})), '%Y-%m-%dT%H:%M:%SZ') AS {name}"
    for name in STOP_VISITS.names
    if name.startswith(("schedule_", "actual_"))
)
# TIDES wants a trajectory's visits numbered with no gaps, and a rejected visit leaves one.
_TIDES = f"""
    SELECT service_date, trip_id_performed, row_number() OVER trip AS trip_stop_sequence,
        scheduled_stop_sequence, pattern_id, vehicle_id, dwell, stop_id, {_INSTANTS}
    FROM stop_visits v
    WHERE agency_id = $agency
    WINDOW trip AS (PARTITION BY service_date, trip_id_performed ORDER BY v.trip_stop_sequence, trajectory_id)
    ORDER BY 1, 2, 3
"""


def export_segments(
    database: Database, destination: Path | None, agency: str | None, min_passes: int
) -> None:
    """Write each row of `segment_speeds` as a GeoJSON line, drawn in the direction of travel."""
    agency = agency and database.choose_agency(agency)
    _require_rows(database, SEGMENT_DAYS)
    features = database.read(_SEGMENTS, agency=agency, min_passes=min_passes)
    lines = ",\n".join(map(as_json, features.to_pylist()))
    with open_output(destination) as sink:
        sink.write(f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode())


def export_tides(database: Database, destination: Path | None, agency: str | None) -> None:
    """Write one agency's `stop_visits` as a TIDES CSV, which has no column for the agency."""
    agency = database.choose_agency(agency)
    _require_rows(database, STOP_VISITS)
    write_rows(database.stream(_TIDES, agency=agency), "csv", destination)


def _require_rows(database: Database, table: Table) -> None:
    stored = database.lake.weeks(table)
    if not stored:
        raise NotEnoughDataError(f"{database.lake.uri(table)} is empty", "Run `bustr match` first.")
    if database.weeks and not any(week in database.weeks for week in stored):
        raise NotEnoughDataError(
            f"{table.name} has no rows in {database.weeks}", f"Give --weeks within {stored[0]}..{stored[-1]}."
        )
