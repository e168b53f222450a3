-- One row is a trip that was due, and whether a bus was seen to run it.
-- trip_id: GTFS `trip_id`. A frequency-based trip has a row for each departure.
-- status: `run` if buses were seen on 80% of the way from its first stop to its last; `partial`; `not_seen`.
-- due: When it was due to leave, by the agency's clock.
-- block_id: GTFS `block_id`.
-- seen_pct: The share of the way on which buses were seen.
-- vehicle_id: The bus that drove most of it; null where only a headway is kept.
-- trajectory_id: That bus's trajectory.
-- keeps_headway: Only a headway is promised. The buses seen in a window are dealt out to its departures.
-- has_data: False if tracking may have been down: no bus was seen in the hour before it or in the hour after, or none on its route that week.

WITH driven AS (
    SELECT
        r.agency_id, r.service_date, r.trip_id, r.vehicle_id, r.trajectory_id,
        greatest(0, least(end_m, stops_along_m[-1]) - greatest(start_m, stops_along_m[1]))
            / greatest(1, stops_along_m[-1] - stops_along_m[1]) AS share,
        -- Only a frequency-based trip needs a time to tell its departures apart.
        if(len(window_starts_s) > 0, schedule_origin_time + to_seconds(departures_s[1]), NULL) AS left_at
    FROM trajectories r
    JOIN trips t USING (agency_id, feed_id, trip_id)
    JOIN paths p ON p.agency_id = r.agency_id AND p.feed_id = r.feed_id AND p.pattern_id = r.pattern_id
), runs AS (
    -- A trip may be driven in parts, as when its bus is changed on the way.
    SELECT
        agency_id, service_date, trip_id, left_at, least(1, sum(share)) AS share,
        arg_max(vehicle_id, (share, trajectory_id)) AS vehicle_id,
        arg_max(trajectory_id, (share, trajectory_id)) AS trajectory_id
    FROM driven
    GROUP BY ALL
), due AS NOT MATERIALIZED (
    FROM scheduled_departures
), timed AS (
    SELECT d.*, share, vehicle_id, trajectory_id
    FROM due d
    LEFT JOIN runs r
        ON r.agency_id = d.agency_id AND r.service_date = d.service_date AND r.trip_id = d.trip_id
        AND r.left_at IS NOT DISTINCT FROM if(frequency_window IS NULL, NULL, start_time)
    WHERE NOT keeps_headway
), window_starts AS (
    SELECT agency_id, service_date, trip_id, frequency_window, min(start_time) AS opens
    FROM due
    WHERE keeps_headway
    GROUP BY ALL
), window_runs AS (
    -- Each window's buses, the most complete first. One that left before the first window belongs to it.
    SELECT
        r.agency_id, r.service_date, r.trip_id, coalesce(frequency_window, 1) AS frequency_window,
        list(epoch(left_at)) AS left_s,
        list(share ORDER BY share DESC) AS shares
    FROM runs r
    ASOF LEFT JOIN window_starts w
        ON w.agency_id = r.agency_id AND w.service_date = r.service_date AND w.trip_id = r.trip_id
        AND r.left_at >= w.opens
    WHERE left_at IS NOT NULL
    GROUP BY ALL
), dealt AS (
    -- The departures that are furthest from any bus are the ones that go without.
    SELECT d.*, shares[row_number() OVER (
        PARTITION BY agency_id, service_date, trip_id, frequency_window
        ORDER BY list_min([abs(at_s - epoch(start_time)) FOR at_s IN left_s]), start_time
    )] AS share
    FROM due d
    LEFT JOIN window_runs USING (agency_id, service_date, trip_id, frequency_window)
    WHERE keeps_headway
), marked AS (
    FROM timed UNION ALL BY NAME FROM dealt
), tracking AS MATERIALIZED (
    -- Of the buses that had set out by an instant, when the last was last seen.
    SELECT agency_id, start_time AS since, max(end_time) OVER (PARTITION BY agency_id ORDER BY start_time) AS until
    FROM trajectories
), tracked_routes AS (
    SELECT DISTINCT agency_id, week, route_id, true AS is_tracked FROM trajectories
)
SELECT
    m.agency_id, m.service_date, m.route_id, m.trip_id,
    CASE WHEN share >= 0.8 THEN 'run' WHEN share IS NOT NULL THEN 'partial' ELSE 'not_seen' END AS status,
    m.week, p.route_name, m.direction_id, coalesce(t.headsign, p.headsign) AS headsign,
    local_time(m.agency_id, start_time) AS due,
    day_type(m.agency_id, m.service_date) AS day_type,
    period_of(due) AS period,
    m.pattern_id, block_id,
    round(100 * coalesce(share, 0)) AS seen_pct,
    vehicle_id, trajectory_id, keeps_headway,
    status = 'run' OR coalesce(
        is_tracked AND earlier.until >= start_time - INTERVAL 1 HOUR AND later.until >= end_time, false
    ) AS has_data
FROM marked m
JOIN (SELECT agency_id, feed_id, trip_id, headsign, block_id FROM trips) t USING (agency_id, feed_id, trip_id)
JOIN patterns p USING (agency_id, pattern_id)
LEFT JOIN tracked_routes k ON k.agency_id = m.agency_id AND k.week = m.week AND k.route_id = m.route_id
ASOF LEFT JOIN tracking earlier ON earlier.agency_id = m.agency_id AND start_time >= earlier.since
ASOF LEFT JOIN tracking later ON later.agency_id = m.agency_id AND end_time + INTERVAL 1 HOUR >= later.since
ORDER BY m.agency_id, m.service_date, p.route_name, m.route_id, due, m.trip_id
