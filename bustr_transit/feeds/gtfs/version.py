"""One GTFS version, from its text files to a `Feed`."""

import logging
from collections import Counter
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.gtfs.calendar import Calendar
from bustr_transit.feeds.gtfs.fields import days_of
from bustr_transit.feeds.gtfs.places import read_shapes, read_stops
from bustr_transit.feeds.gtfs.sheets import Sheets
from bustr_transit.feeds.gtfs.trips import BUS_TYPES, find_patterns, read_routes, read_trips
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.table import Table
from schemas.tables.timetable import PATTERNS, ROUTES, SERVICE_DATES, SHAPES, STOPS, TRIPS

log = logging.getLogger(__name__)


class NoBusesError(InputError):
    """The version is sound, but has no route of a type to model."""


def read_version(sheets: Sheets, agency: Agency) -> Feed:
    """The version, with precedence 0. Rows that were set aside are left with `sheets`."""
    sheets.check_complete()
    timezone = _read_timezone(sheets)
    routes = read_routes(sheets, agency.route_types or BUS_TYPES)
    if not pc.any(routes["is_modelled"], min_count=0).as_py():
        raise _no_buses(sheets, routes)
    stops = read_stops(sheets)
    if not stops.num_rows:
        raise _nothing_left(sheets, "no stop has a position")
    calendar = Calendar.read(sheets)
    trips = read_trips(sheets, routes, stops, calendar.service_ids)
    if not trips.num_rows:
        raise _nothing_left(sheets, "no trip of a modelled route can be used")
    service_dates, period = calendar.expand(pc.unique(trips["service_id"]).sort())
    if period is None:
        raise _nothing_left(sheets, "its calendar runs no modelled trip on any date")
    pattern_ids, patterns = find_patterns(agency.id, trips)

    def own(table: Table, rows: pa.Table) -> pa.Table:
        columns = {name: rows[name] for name in rows.column_names if name in table.names}
        return table.build(agency_id=agency.id, feed_id=sheets.feed_id, **columns)

    return Feed(
        agency.id,
        sheets.feed_id,
        sheets.source,
        timezone,
        *_within_stated_period(sheets, *period),
        precedence=0,
        routes=own(ROUTES, routes),
        stops=own(STOPS, stops),
        patterns=PATTERNS.from_records(patterns),
        trips=own(TRIPS, trips.append_column("pattern_id", [pattern_ids])),
        service_dates=own(SERVICE_DATES, service_dates),
        shapes=own(SHAPES, read_shapes(sheets, trips["shape_id"])),
    )


def _read_timezone(sheets: Sheets) -> str:
    """GTFS gives all agencies of a feed one zone. Where they differ all the same, the commonest holds."""
    zones = Counter(sheets["agency.txt"]["agency_timezone"].drop_null().to_pylist())
    zone = next((name for name, _ in zones.most_common()), "")
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"{sheets.source}/agency.txt: agency_timezone {zone!r} is not a time zone",
            "Write its IANA name, such as America/Toronto.",
        ) from error
    if len(zones) > 1:
        log.warning("%s: its agencies have different time zones; using %s", sheets.source, zone)
    return zone


def _within_stated_period(sheets: Sheets, first: date, last: date) -> tuple[date, date]:
    """The calendar's period, narrowed to the one in feed_info.txt unless that is stale and misses it."""
    info = sheets["feed_info.txt"]
    starts, ends = (days_of(info[name]) for name in ("feed_start_date", "feed_end_date"))
    start = max(first, min(starts[~np.isnan(starts)].astype("datetime64[D]").tolist(), default=first))
    end = min(last, max(ends[~np.isnan(ends)].astype("datetime64[D]").tolist(), default=last))
    return (start, end) if start <= end else (first, last)


def _no_buses(sheets: Sheets, routes: pa.Table) -> InputError:
    if not routes.num_rows:
        return _nothing_left(sheets, "it has no routes")
    types = sorted({int(kind) for kind in routes["route_type"].to_pylist()})
    return NoBusesError(
        f"{sheets.source}/routes.txt: no route is of a type to model; it has route types {types}",
        f"To model those, say so under [[agency]]: route_types = {types}.",
    )


def _nothing_left(sheets: Sheets, cause: str) -> InputError:
    if set_aside := sheets.describe_rejections():
        cause += f" (rows set aside: {set_aside})"
    return InputError(f"{sheets.source}: {cause}", "Mend the feed, or fetch it again.")
