-- One row is a link and part of the day where most buses lose time, worst first.
-- from_stop: The stop where the link starts. Time spent there counts, except at a first stop.
-- to_stop: The next stop.
-- runs: Buses that were timed at both, at least 5.
-- scheduled_s: Median time that the timetable allows.
-- observed_s: Median time taken.
-- lost_s: Median lateness added.
-- over_pct: Those that took longer than allowed.
-- from_stop_id: GTFS `stop_id` of `from_stop`.
-- to_stop_id: GTFS `stop_id` of `to_stop`.

WITH links AS (
    SELECT
        agency_id, route_name, route_id, direction_id, headsign, day_type, period,
        stop_id AS from_stop_id,
        lead(stop_id) OVER trajectory AS to_stop_id,
        epoch(lead(due) OVER trajectory - due) AS allowed_s,
        lead(delay_s) OVER trajectory - delay_s AS added_s
    FROM timed_visits
    WINDOW trajectory AS (PARTITION BY agency_id, trajectory_id ORDER BY stop_index)
    QUALIFY lead(stop_index) OVER trajectory = stop_index + 1
), summed AS (
    SELECT
        agency_id, route_name, route_id, direction_id, day_type, period, from_stop_id, to_stop_id,
        commonest(headsign) AS headsign,
        count(*) AS runs,
        round(median(allowed_s)) AS scheduled_s,
        round(median(allowed_s + added_s)) AS observed_s,
        round(median(added_s)) AS lost_s,
        round(100 * avg((added_s > 0)::INT), 1) AS over_pct
    FROM links
    GROUP BY ALL
)
SELECT
    s.agency_id, route_name, direction_id, day_type, period, a.stop_name AS from_stop, b.stop_name AS to_stop,
    runs, scheduled_s, observed_s, lost_s, over_pct, from_stop_id, to_stop_id, route_id, headsign
FROM summed s
JOIN stop_names a ON a.agency_id = s.agency_id AND a.stop_id = s.from_stop_id
JOIN stop_names b ON b.agency_id = s.agency_id AND b.stop_id = s.to_stop_id
-- With fewer runs, one bad day sets the median.
WHERE runs >= 5 AND lost_s > 0
ORDER BY lost_s DESC, s.agency_id, route_name, route_id, direction_id, day_type, period, from_stop_id, to_stop_id
