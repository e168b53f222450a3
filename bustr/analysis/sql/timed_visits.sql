-- One row is a stop visit beside its timetable.
-- trajectory_id: The trajectory.
-- stop_index: Position among the pattern's stops, from 0.
-- due: When it was due, by the agency's clock; at a first stop, to leave.
-- basis: `reported trip`; `nearest trip`, which hides long delays; or `own start`, for headway service.
-- delay_s: Lateness of the arrival; at a first stop, of the departure.
-- status: `late` by over `analysis.late_s`; `early` if it left over `analysis.early_s` before its time; else `on time`.
-- stop_name: The stop's name.
-- is_timepoint: Whether the timetable gives an exact time here. It is null for a GTFS version that was stored without that.

SELECT
    v.agency_id, v.week, v.service_date, p.route_name, p.direction_id, v.pattern_id, v.trajectory_id,
    v.stop_id, v.stop_index,
    local_time(v.agency_id, if(v.stop_index = 0, v.schedule_departure_time, v.schedule_arrival_time)) AS due,
    day_type(v.agency_id, v.service_date) AS day_type,
    period_of(due) AS period,
    CASE
        WHEN list_contains(t.window_is_exact, false) THEN 'own start'
        WHEN r.trip_is_reported THEN 'reported trip'
        ELSE 'nearest trip'
    END AS basis,
    v.delay_s,
    CASE
        WHEN v.delay_s > late_s() THEN 'late'
        -- Nobody misses a bus that comes early and waits, or that reaches its last stop early.
        WHEN v.stop_index < len(p.stop_ids) - 1
            AND coalesce(epoch(v.actual_departure_time) - epoch(v.schedule_departure_time), v.delay_s) < -early_s()
            THEN 'early'
        ELSE 'on time'
    END AS status,
    r.route_id, coalesce(t.headsign, p.headsign) AS headsign, s.stop_name,
    t.timepoints[v.stop_index + 1] AS is_timepoint
FROM stop_visits v
JOIN trajectories r USING (agency_id, week, trajectory_id)
JOIN trips t ON t.agency_id = r.agency_id AND t.feed_id = r.feed_id AND t.trip_id = r.trip_id
JOIN patterns p ON p.agency_id = v.agency_id AND p.pattern_id = v.pattern_id
LEFT JOIN stop_names s ON s.agency_id = v.agency_id AND s.stop_id = v.stop_id
WHERE v.delay_s IS NOT NULL
