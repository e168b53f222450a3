"""How one agency's buses ran in one week, summed from the views."""

from dataclasses import dataclass
from typing import Any, Self

from bustr.analysis.database import Database

Row = dict[str, Any]

# The last row, with no route, is the whole agency's. A route with no timepoints is judged at every stop.
_ROUTES = """
    WITH visits AS (
        FROM timed_visits WHERE agency_id = $agency
        QUALIFY is_timepoint OR NOT coalesce(bool_or(is_timepoint) OVER (PARTITION BY route_id), false)
    ), punctuality AS (
        SELECT route_id,
            100 * avg((status = 'on time')::INT) AS on_time_pct,
            100 * avg((status = 'early')::INT) AS early_pct,
            100 * avg((status = 'late')::INT) AS late_pct,
            100 * avg((basis = 'nearest trip')::INT) AS inferred_pct,
            100 * avg((basis = 'own start')::INT) AS own_start_pct
        FROM visits GROUP BY ROLLUP (route_id)
    ), service AS (
        SELECT route_id,
            count(*) AS due,
            count(*) FILTER (has_data) AS judged,
            count(*) FILTER (has_data AND status = 'not_seen') AS missed,
            count(*) FILTER (has_data AND status = 'partial') AS partial,
            100 * missed / nullif(judged, 0) AS missed_pct,
            100 * avg(keeps_headway::INT) AS headway_pct
        FROM scheduled_trips WHERE agency_id = $agency GROUP BY ROLLUP (route_id)
    ), waits AS (
        SELECT route_id,
            weighted_avg(mean_wait_s, waited_s) / 60 AS wait_min,
            weighted_avg(excess_wait_s, waited_s) / 60 AS excess_wait_min
        FROM headway_regularity WHERE agency_id = $agency GROUP BY ROLLUP (route_id)
    ), speeds AS (
        SELECT route_id, 3.6 * sum(length_m) / sum(running_s) AS speed_kmh
        FROM link_times WHERE agency_id = $agency GROUP BY ROLLUP (route_id)
    ), listed AS (
        SELECT route_id FROM speeds UNION SELECT route_id FROM service
    )
    SELECT l.route_id, route_name, route_long_name,
        p.* EXCLUDE (route_id), s.* EXCLUDE (route_id), w.* EXCLUDE (route_id), speed_kmh
    FROM listed l
    LEFT JOIN punctuality p ON p.route_id IS NOT DISTINCT FROM l.route_id
    LEFT JOIN service s ON s.route_id IS NOT DISTINCT FROM l.route_id
    LEFT JOIN waits w ON w.route_id IS NOT DISTINCT FROM l.route_id
    LEFT JOIN speeds v ON v.route_id IS NOT DISTINCT FROM l.route_id
    LEFT JOIN route_names n ON n.agency_id = $agency AND n.route_id = l.route_id
    ORDER BY l.route_id IS NULL, length(route_name), route_name, l.route_id
"""
# A sliver between two bays, a terminal or a single breakdown would otherwise head the list.
_LINKS = """
    SELECT from_stop_id, to_stop_id, from_stop, to_stop,
        string_agg(DISTINCT route_name, ', ' ORDER BY route_name) AS routes,
        sum(passes) AS buses,
        3.6 * sum(passes * length_m) / sum(passes * mean_s) AS speed_kmh
    FROM link_speeds WHERE agency_id = $agency
    GROUP BY ALL
    HAVING buses >= 5 AND min(length_m) >= 100 AND NOT bool_or(at_terminal)
    ORDER BY speed_kmh, from_stop_id, to_stop_id
"""
_WEEKDAYS = "SELECT DISTINCT isodow(service_date) AS weekday FROM trajectories WHERE agency_id = $agency"


@dataclass(frozen=True)
class ServiceWeek:
    """One week's figures: the whole agency's, each route's by its id, and each link's, slowest first."""

    week: str
    weekdays: frozenset[int]  # the days of the week on which buses were seen
    total: Row
    routes: dict[str, Row]
    links: dict[tuple[str, str], Row]

    @classmethod
    def read(cls, database: Database, agency_id: str) -> Self:
        """Sum the views of a database that holds one week."""
        *routes, total = database.read(_ROUTES, agency=agency_id).to_pylist()
        links = database.read(_LINKS, agency=agency_id).to_pylist()
        return cls(
            str(database.weeks),
            frozenset(database.read(_WEEKDAYS, agency=agency_id)["weekday"].to_pylist()),
            total,
            {row["route_id"]: row for row in routes},
            {(row["from_stop_id"], row["to_stop_id"]): row for row in links},
        )

    def is_comparable(self, other: "ServiceWeek") -> bool:
        """Tell whether two weeks have data on much the same days. A lone Sunday is no measure of a week."""
        return len(self.weekdays & other.weekdays) >= 0.7 * len(self.weekdays | other.weekdays)
