"""Tables in the formats of other tools."""

from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

from bustr.analysis.database import Database
from bustr.output import as_json, choose_format, open_output, write_rows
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


def _write_instant(sql: str, name: str) -> str:
    return f"strftime(make_timestamp(epoch_us({sql})), '%Y-%m-%dT%H:%M:%SZ') AS {name}"


_VISIT_TIMES = [_write_instant(n, n) for n in STOP_VISITS.names if n.startswith(("schedule_", "actual_"))]
# TIDES wants a trajectory's visits numbered with no gaps, and a rejected visit leaves one.
_STOP_VISITS = f"""
    SELECT service_date, trip_id_performed, row_number() OVER trip AS trip_stop_sequence,
        scheduled_stop_sequence, pattern_id, vehicle_id, dwell, stop_id, {", ".join(_VISIT_TIMES)}
    FROM stop_visits v
    WHERE agency_id = $agency
    WINDOW trip AS (PARTITION BY service_date, trip_id_performed ORDER BY v.trip_stop_sequence, trajectory_id)
    ORDER BY 1, 2, 3
"""
# A trip's actual start and end are left blank unless the bus was seen at its first or last stop.
_TRIPS_PERFORMED = f"""
    WITH performed AS (
        SELECT agency_id, week, service_date, trip_id_performed,
            arg_min(trajectory_id, (trip_stop_sequence, trajectory_id)) AS trajectory_id,
            min(actual_departure_time) FILTER (stop_index = 0) AS left_at,
            max(actual_arrival_time) FILTER (stop_index = len(stop_ids) - 1) AS arrived_at
        FROM stop_visits JOIN patterns USING (agency_id, pattern_id)
        WHERE agency_id = $agency
        GROUP BY ALL
    )
    SELECT v.service_date, trip_id_performed, vehicle_id, r.trip_id AS trip_id_scheduled, r.route_id,
        shape_id, r.pattern_id, r.direction_id, block_id,
        stop_ids[1] AS trip_start_stop_id, stop_ids[-1] AS trip_end_stop_id,
        {_write_instant("schedule_origin_time + to_seconds(departures_s[1])", "schedule_trip_start")},
        {_write_instant("schedule_origin_time + to_seconds(arrivals_s[-1])", "schedule_trip_end")},
        {_write_instant("left_at", "actual_trip_start")}, {_write_instant("arrived_at", "actual_trip_end")},
        'In service' AS trip_type,
        CASE WHEN false IN window_is_exact THEN 'Unscheduled' WHEN r.trip_id IS NOT NULL THEN 'Scheduled' END
            AS schedule_relationship
    FROM performed v
    JOIN trajectories r USING (agency_id, week, trajectory_id)
    JOIN patterns p USING (agency_id, pattern_id)
    LEFT JOIN trips t USING (agency_id, feed_id, trip_id)
    ORDER BY 1, 2
"""
_TIDES = {"stop_visits": _STOP_VISITS, "trips_performed": _TRIPS_PERFORMED}
_TIDES_FORMATS = ("csv", "json", "parquet")


def export_segments(
    database: Database, destination: Path | None, agency: str | None, min_passes: int
) -> None:
    """Write each row of `segment_speeds` as a GeoJSON line, drawn in the direction of travel."""
    choose_format(None, destination, ("geojson", "json"))
    agency = agency and database.choose_agency(agency)
    _require_rows(database, SEGMENT_DAYS)
    features = database.read(_SEGMENTS, agency=agency, min_passes=min_passes)
    lines = ",\n".join(map(as_json, features.to_pylist()))
    with open_output(destination) as sink:
        sink.write(f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode())


def export_tides(
    database: Database,
    destination: Path | None,
    agency: str | None,
    table: str | None = None,
    format: str | None = None,
) -> None:
    """Write one agency's TIDES tables, which have no column for the agency: one to a file, or both together.

    A folder or a zip takes both. A file takes `table`, else the one that it is named after, else the visits.
    """
    agency = database.choose_agency(agency)
    _require_rows(database, STOP_VISITS)

    def write(name: str, file: Path | None) -> None:
        chosen = choose_format(format, file, _TIDES_FORMATS)
        write_rows(database.stream(_TIDES[name], agency=agency), chosen, file)

    def write_both(folder: Path) -> None:
        for name in [table] if table else _TIDES:
            write(name, folder / f"{name}.{choose_format(format, None, _TIDES_FORMATS)}")

    if destination and destination.is_dir():
        write_both(destination)
    elif destination and destination.suffix.lower() == ".zip":
        with TemporaryDirectory() as folder, open_output(destination) as sink:
            write_both(Path(folder))
            with ZipFile(sink, "w", ZIP_DEFLATED) as archive:
                for file in sorted(Path(folder).iterdir()):
                    archive.write(file, file.name)
    else:
        named = destination.stem if destination and destination.stem in _TIDES else "stop_visits"
        write(table or named, destination)


def _require_rows(database: Database, table: Table) -> None:
    stored = database.lake.weeks(table)
    if not stored:
        raise NotEnoughDataError(f"{database.lake.uri(table)} is empty", "Run `bustr match` first.")
    if database.weeks and not any(week in database.weeks for week in stored):
        raise NotEnoughDataError(
            f"{table.name} has no rows in {database.weeks}", f"Give --weeks within {stored[0]}..{stored[-1]}."
        )
