"""How well pings and stop visits fit the timetable: by date, route, trip, place and time of day."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.findings import Findings
from bustr_transit.arrow import Lists, to_epoch_s
from bustr_transit.clock import DAY_S
from bustr_transit.timetable import Feed, find_feed_in_force
from schemas.weeks import service_day_origin_s

# About 2 km: garages lie a little beyond the outermost stops.
_MARGIN_DEGREES = 0.02
# Buses run late, but not half a fleet by this much.
_SUSPECT_DELAY_S = 2400


def check_dates(days: pa.Array, feeds: Sequence[Feed], findings: Findings) -> None:
    """Flag rows dated on days for which no GTFS version is in force."""
    uncovered = sorted(day for day in pc.unique(days).to_pylist() if not find_feed_in_force(feeds, day))
    if uncovered:
        share = _compute_share(pc.is_in(days, pa.array(uncovered)))
        (findings.problems if share == 1 else findings.warnings).append(
            f"{share:.1%} of rows, dated {uncovered[0]} to {uncovered[-1]}, have no GTFS version in force. "
            "Put the versions of those dates in one folder with the others, and set gtfs to it."
        )


def check_pings(pings: pa.Table, days: pa.Array, feeds: Sequence[Feed], findings: Findings) -> None:
    """Check the route and trip ids, the area and the clock of `pings`, whose service days are `days`."""
    trips = _gather(feeds, "trips", "trip_id")
    routes = pa.concat_arrays([_gather(feeds, "routes", name) for name in ("route_id", "route_name")])
    by_trip, by_route = pc.is_in(pings["trip_id"], trips), pc.is_in(pings["route_id"], routes)
    joined = _compute_share(pc.or_(by_trip, by_route))
    findings.note(
        "avl",
        f"{joined:.1%} join to the timetable: {_compute_share(by_trip):.1%} by trip id, "
        f"{joined - _compute_share(by_trip):.1%} by route alone",
    )
    _check_ids(pings["route_id"], routes, "route", findings.warnings)
    _check_ids(
        pings["trip_id"].filter(pc.invert(_is_of_other_modes(pings, feeds))), trips, "trip", findings.warnings
    )
    if pings["route_id"].null_count == pings["trip_id"].null_count == len(pings):
        findings.warnings.append(
            "The pings name no route or trip, so routes are inferred from movement alone. "
            'If a column holds the route, name it: columns.route_id = "COLUMN"'
        )
    _check_area(pings, feeds, findings)
    _check_clock(pings.append_column("day", days).filter(by_trip), feeds, findings)


def check_visits(visits: pa.Table, feeds: Sequence[Feed], findings: Findings) -> None:
    """Check that the stop ids of `reported_visits` are in the timetable."""
    stops = _gather(feeds, "stops", "stop_id")
    share = _compute_share(pc.is_in(visits["stop_id"], stops))
    findings.note("stop_visits", f"{share:.1%} join to the timetable by stop id")
    _check_ids(visits["stop_id"], stops, "stop", findings.warnings if share else findings.problems)


def _compute_share(mask: pa.Array) -> float:
    return pc.mean(mask).as_py() or 0.0


def _gather(feeds: Sequence[Feed], table: str, column: str) -> pa.Array:
    return pa.concat_arrays([getattr(feed, table)[column].combine_chunks() for feed in feeds]).drop_null()


def _is_of_other_modes(pings: pa.Table, feeds: Sequence[Feed]) -> pa.Array:
    is_modelled = _gather(feeds, "routes", "is_modelled")
    return pc.is_in(pings["route_id"], _gather(feeds, "routes", "route_id").filter(pc.invert(is_modelled)))


def _check_ids(reported: pa.ChunkedArray, known: pa.Array, what: str, messages: list[str]) -> None:
    reported = reported.drop_null()
    unknown = reported.filter(pc.invert(pc.is_in(reported, known)))
    if len(unknown) > 0.2 * len(reported):
        theirs, ours = (", ".join(map(repr, pc.unique(ids)[:3].to_pylist())) for ids in (unknown, known))
        messages.append(
            f"{len(unknown) / len(reported):.0%} of the reported {what} ids are not in the GTFS, such as "
            f"{theirs}; it has {ours}. Check that it is the version of those dates."
        )


def _check_area(pings: pa.Table, feeds: Sequence[Feed], findings: Findings) -> None:
    stops = np.column_stack([_gather(feeds, "stops", axis) for axis in ("latitude", "longitude")])
    places = np.column_stack([pings["latitude"], pings["longitude"]])
    low, high = stops.min(axis=0) - _MARGIN_DEGREES, stops.max(axis=0) + _MARGIN_DEGREES
    inside, swapped = (((low <= at) & (at <= high)).all(axis=1).mean() for at in (places, places[:, ::-1]))
    if swapped > max(inside, 0.5):
        findings.problems.append(
            "Latitude and longitude are swapped: the pings lie among the stops only the other way round. "
            'Name each column as the other: columns.latitude = "COLUMN" and columns.longitude = "COLUMN"'
        )
    elif inside < 0.5:
        (findings.warnings if inside else findings.problems).append(
            f"Only {inside:.0%} of pings are in the area of the stops. Pings centre on "
            f"{_format_centre(places)} and stops on {_format_centre(stops)}. "
            "Check that both are the same agency's."
        )


def _format_centre(places: np.ndarray) -> str:
    return "({:.3f}, {:.3f})".format(*np.median(places, axis=0))


def _check_clock(pings: pa.Table, feeds: Sequence[Feed], findings: Findings) -> None:
    """Warn if the whole fleet runs hours from its timetable, which is how a wrong time zone shows."""
    if not len(pings):
        return
    day: date = pc.mode(pings["day"].cast(pa.int32()))[0]["mode"].cast(pa.date32()).as_py()
    if not (feed := find_feed_in_force(feeds, day)):
        return
    pings = pings.filter(pc.field("day") == day)
    trips = feed.trips.filter(pc.equal(pc.list_value_length(feed.trips["window_starts_s"]), 0))
    arrivals_s = Lists.of(trips["arrivals_s"])
    middles_s = pa.array((arrivals_s.firsts + arrivals_s.lasts) / 2)
    due_s = np.asarray(middles_s.take(pc.index_in(pings["trip_id"], trips["trip_id"])))
    seen_s = to_epoch_s(pings["event_time"]) - service_day_origin_s(day, feed.timezone)
    # Wrapped to within half a day, since a trip past midnight may belong to the day before.
    late_s = ((seen_s - due_s + DAY_S / 2) % DAY_S - DAY_S / 2)[~np.isnan(due_s)]
    if len(late_s) >= 20 and abs(usual_s := np.median(late_s)) > _SUSPECT_DELAY_S:
        hours = round(usual_s / 1800) / 2
        findings.warnings.append(
            f"On {day} pings are about {abs(hours):g} h {'later' if hours > 0 else 'earlier'} than their "
            f'trips. If their times are not in {feed.timezone}, set avl_timezone, such as "UTC"; '
            f"if their clock is wrong, set clock_offset_s = {hours * 3600:.0f}"
        )
