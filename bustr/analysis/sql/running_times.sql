-- One row is how long a pattern's trips took in one part of the day, with the time and layover to give them.
-- first_stop: Where the pattern starts.
-- last_stop: Where it ends.
-- trips: Buses that were timed leaving the first stop and reaching the last. With under 20, `p95_s` is rough.
-- scheduled_s: Median time that the timetable allows.
-- p50_s: Half of the buses took no longer than this.
-- p85_s: The same for 85%.
-- p95_s: The same for 95%.
-- suggested_running_s: The time that `analysis.running_time_percentile` of them keep, up to a whole minute.
-- suggested_layover_s: What to add so that `analysis.half_cycle_percentile` of them end before the bus is due out again. Drivers' breaks are extra.
-- scheduled_layover_s: Median time that the timetable leaves before the block's next trip, where it has blocks.
-- within_schedule_pct: Buses that took no longer than the timetable allows.

WITH ends AS (
    SELECT
        v.agency_id, v.week, trajectory_id,
        any_value(coalesce(actual_departure_time, actual_arrival_time)) FILTER (stop_index = 0) AS left_at,
        any_value(coalesce(actual_arrival_time, actual_departure_time)) FILTER (stop_index > 0) AS arrived_at,
        any_value(schedule_departure_time) FILTER (stop_index = 0) AS due_out,
        any_value(schedule_arrival_time) FILTER (stop_index > 0) AS due_in
    FROM stop_visits v
    JOIN patterns USING (agency_id, pattern_id)
    WHERE stop_index IN (0, len(stop_ids) - 1)
    GROUP BY ALL
), layovers AS (
    SELECT
        agency_id, service_date, trip_id,
        epoch(lead(start_time) OVER (PARTITION BY agency_id, service_date, block_id ORDER BY start_time)
            - end_time) AS layover_s
    FROM scheduled_departures
    JOIN trips USING (agency_id, feed_id, trip_id)
    WHERE block_id IS NOT NULL AND frequency_window IS NULL
), timed AS (
    SELECT
        agency_id, route_id, direction_id, pattern_id, layover_s,
        day_type(agency_id, service_date) AS day_type,
        period_of(local_time(agency_id, coalesce(due_out, left_at))) AS period,
        epoch(arrived_at - left_at) AS took_s,
        epoch(due_in - due_out) AS allowed_s
    FROM ends
    JOIN trajectories USING (agency_id, week, trajectory_id)
    LEFT JOIN layovers USING (agency_id, service_date, trip_id)
    WHERE took_s > 0
), summed AS (
    SELECT
        agency_id, route_id, direction_id, pattern_id, day_type, period,
        count(*) AS trips,
        round(median(allowed_s)) AS scheduled_s,
        round(median(took_s)) AS p50_s,
        round(quantile_cont(took_s, 0.85)) AS p85_s,
        round(quantile_cont(took_s, 0.95)) AS p95_s,
        60 * ceil(round(quantile_cont(took_s, running_time_percentile() / 100)) / 60) AS suggested_running_s,
        60 * ceil(round(quantile_cont(took_s, half_cycle_percentile() / 100)) / 60) AS half_cycle_s,
        round(median(layover_s)) AS scheduled_layover_s,
        round(100 * avg((took_s <= allowed_s)::INT), 1) AS within_schedule_pct
    FROM timed
    GROUP BY ALL
)
SELECT
    s.agency_id, route_name, s.route_id, s.direction_id, headsign, s.pattern_id,
    a.stop_name AS first_stop, b.stop_name AS last_stop, day_type, period,
    trips, scheduled_s, p50_s, p85_s, p95_s, suggested_running_s,
    half_cycle_s - suggested_running_s AS suggested_layover_s,
    scheduled_layover_s, within_schedule_pct
FROM summed s
JOIN patterns p USING (agency_id, pattern_id)
LEFT JOIN stop_names a ON a.agency_id = s.agency_id AND a.stop_id = p.stop_ids[1]
LEFT JOIN stop_names b ON b.agency_id = s.agency_id AND b.stop_id = p.stop_ids[-1]
ORDER BY ALL
