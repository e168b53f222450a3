"""How well pings and stop visits fit the timetable: by date, route, trip, place and time of day."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.check.findings import Findings
from bustr.onboarding.places import list_places
from bustr_transit.arrow import Lists, to_epoch_s
from bustr_transit.clock import DAY_S
from bustr_transit.timetable import Feed, find_feed_in_force
from bustr_transit.timetable_ids import TimetableIds
from bustr_transit.versions.choice import REASONS
from schemas.weeks import service_day_origin_s

# About 2 km: garages lie a little beyond the outermost stops.
_MARGIN_DEGREES = 0.02
# Buses run late, but not half a fleet by this much.
_SUSPECT_DELAY_S = 2400
# Every fleet shows a few ids that no timetable has, such as those of extra trips.
_SUSPECT_UNKNOWN_SHARE = 0.2


def note_versions(feeds: Sequence[Feed], chosen: pa.Table, days: Sequence[date], findings: Findings) -> None:
    """Say which version holds from the first to the last of `days`, and why. `chosen` is `feed_dates`."""
    sources = {feed.feed_id: feed.source for feed in feeds}
    rows = [row for row in chosen.to_pylist() if not days or days[0] <= row["service_date"] <= days[-1]]
    spans = []
    for feed_id, of_feed in groupby(rows, lambda row: row["feed_id"]):
        dates, reasons = zip(*((row["service_date"], row["reason"]) for row in of_feed), strict=True)
        why = list(dict.fromkeys(reasons))
        spans.append(
            {"first_day": dates[0], "last_day": dates[-1], "source": sources[feed_id], "reasons": why}
        )
        if len(feeds) > 1:
            because = "; then ".join(REASONS[reason] for reason in why)
            findings.note("gtfs", f"in force {dates[0]} to {dates[-1]}: {sources[feed_id]} ({because})")
    findings.note("gtfs", in_force=spans)


def check_dates(days: pa.Array, feeds: Sequence[Feed], findings: Findings) -> None:
    """Flag rows dated on days for which no GTFS version is in force."""
    uncovered = sorted(day for day in pc.unique(days).to_pylist() if not find_feed_in_force(feeds, day))
    if uncovered:
        share = pc.mean(pc.is_in(days, pa.array(uncovered))).as_py()
        findings.flag(
            f"{share:.1%} of rows, dated {uncovered[0]} to {uncovered[-1]}, have no GTFS version in force. "
            "Put the versions of those dates in one folder with the others, and set gtfs to it.",
            is_problem=share == 1,
        )


def check_pings(pings: pa.Table, days: pa.Array, feeds: Sequence[Feed], findings: Findings) -> None:
    """Check the route and trip ids, the area and the clock of `pings`, whose service days are `days`."""
    pings = TimetableIds(feeds).resolve(pings).append_column("day", days)
    on_trips, joined = [pings.slice(0, 0)], 0
    for feed, own in _split_by_version(pings, feeds):
        routes = pa.chunked_array([*feed.routes["route_id"].chunks, *feed.routes["route_name"].chunks])
        by_trip, by_route = pc.is_in(own["trip_id"], feed.trips["trip_id"]), pc.is_in(own["route_id"], routes)
        on_trips.append(own.filter(by_trip))
        joined += pc.sum(pc.or_(by_trip, by_route)).as_py()
        other_modes = feed.routes.filter(~pc.field("is_modelled"))["route_id"]
        of_buses = own.filter(pc.invert(pc.is_in(own["route_id"], other_modes)))
        _check_ids(
            own["route_id"].filter(pc.invert(by_trip)), len(own), routes, "route", feed.source, findings
        )
        _check_ids(of_buses["trip_id"], len(own), feed.trips["trip_id"], "trip", feed.source, findings)
    share, trip_share = joined / len(pings), sum(map(len, on_trips)) / len(pings)
    findings.note(
        "avl",
        f"{share:.1%} join to the timetable: {trip_share:.1%} by trip id, "
        f"{share - trip_share:.1%} by route alone",
        joined_share=share,
        joined_by_trip_share=trip_share,
    )
    if pings["route_id"].null_count == pings["trip_id"].null_count == len(pings):
        findings.flag(
            "The pings name no route or trip, so routes are inferred from movement alone. "
            'If a column holds the route, name it: columns.route_id = "COLUMN"'
        )
    elif not joined and pings["route_id"].null_count < len(pings) and len(on_trips) > 1:
        findings.flag(
            "No ping joins the timetable. Check that the GTFS is this agency's, or name the column that has "
            'its routes: columns.route_id = "COLUMN"',
            is_problem=True,
        )
    _check_area(pings, feeds, findings)
    _check_clock(pa.concat_tables(on_trips), feeds, findings)


def check_visits(visits: pa.Table, days: pa.Array, feeds: Sequence[Feed], findings: Findings) -> None:
    """Check that the stop ids of `reported_visits` are in the version of their date."""
    visits = TimetableIds(feeds).resolve(visits).append_column("day", days)
    joined = []
    for feed, own in _split_by_version(visits, feeds):
        # A trip update may give only the stop's place in its trip.
        by_trip = pc.and_(own["stop_id"].is_null(), pc.is_in(own["trip_id_scheduled"], feed.trips["trip_id"]))
        joined.append(pc.sum(pc.or_(pc.is_in(own["stop_id"], feed.stops["stop_id"]), by_trip)).as_py())
        _check_ids(own["stop_id"], len(own), feed.stops["stop_id"], "stop", feed.source, findings)
    share = sum(joined) / len(visits)
    findings.note("stop_visits", f"{share:.1%} join to the timetable by stop id", joined_share=share)
    if joined and not share:
        findings.flag(
            "No stop time joins the timetable. Check that the GTFS is this agency's, or name the column that "
            'has its stop ids: visit_columns.stop_id = "COLUMN"',
            is_problem=True,
        )


def check_listed_stops(visits: pa.Table, stops: pa.Table, findings: Findings) -> None:
    """Check that the stop ids of `reported_visits` are among the `listed_stops`."""
    share = pc.mean(pc.is_in(visits["stop_id"], stops["stop_id"])).as_py()
    findings.note("stop_visits", f"{share:.1%} are at a listed stop", joined_share=share)
    _check_ids(visits["stop_id"], len(visits), stops["stop_id"], "stop", "the list of stops", findings)


def _split_by_version(rows: pa.Table, feeds: Sequence[Feed]) -> Iterator[tuple[Feed, pa.Table]]:
    """Yield each version with the rows on whose `day` it is in force, if there are any."""
    in_force = {day: find_feed_in_force(feeds, day) for day in pc.unique(rows["day"]).to_pylist()}
    for feed in feeds:
        if days := [day for day, holder in in_force.items() if holder is feed]:
            yield feed, rows.filter(pc.field("day").isin(days))


def _check_ids(
    reported: pa.ChunkedArray, rows: int, known: pa.ChunkedArray, what: str, source: str, findings: Findings
) -> None:
    """Warn if many of a version's `rows` report an id that it lacks, and show some ids of each side."""
    reported = reported.drop_null()
    unknown = reported.filter(pc.invert(pc.is_in(reported, known)))
    if len(unknown) > _SUSPECT_UNKNOWN_SHARE * rows:
        theirs, ours = (", ".join(map(repr, pc.unique(ids)[:3].to_pylist())) for ids in (unknown, known))
        findings.flag(
            f"{len(unknown) / rows:.0%} of the rows report {what} ids that are not in {source}, such as "
            f"{theirs}; it has {ours}. Check that it is this agency's, and of those dates."
        )


def _check_area(pings: pa.Table, feeds: Sequence[Feed], findings: Findings) -> None:
    stops, places = np.concatenate([list_places(feed.stops) for feed in feeds]), list_places(pings)
    low, high = stops.min(axis=0) - _MARGIN_DEGREES, stops.max(axis=0) + _MARGIN_DEGREES
    inside, swapped = (((low <= at) & (at <= high)).all(axis=1).mean() for at in (places, places[:, ::-1]))
    if swapped > max(inside, 0.5):
        findings.flag(
            "Latitude and longitude are swapped: the pings lie among the stops only the other way round. "
            'Name each column as the other: columns.latitude = "COLUMN" and columns.longitude = "COLUMN"',
            is_problem=True,
        )
    elif inside < 0.5:
        findings.flag(
            f"Only {inside:.0%} of pings are in the area of the stops. Pings centre on "
            f"{_format_centre(places)} and stops on {_format_centre(stops)}. "
            "Check that both are the same agency's.",
            is_problem=not inside,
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
        findings.flag(
            f"On {day} pings are about {abs(hours):g} h {'later' if hours > 0 else 'earlier'} than their "
            f'trips. If their times are not in {feed.timezone}, set avl_timezone, such as "UTC"; '
            f"if their clock is wrong, set clock_offset_s = {hours * 3600:.0f}"
        )
