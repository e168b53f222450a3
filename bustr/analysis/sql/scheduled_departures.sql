-- One row is a trip that was due, in a week in which buses were seen.
-- feed_id: The GTFS version in force.
-- trip_id: GTFS `trip_id`. A frequency-based trip has a row for each departure.
-- start_time: When it was due to leave its first stop.
-- end_time: When it was due at its last.
-- frequency_window: Which of the trip's frequency windows it is in, from 1; null for a plain trip.
-- keeps_headway: Only a headway is promised, so the times are those of evenly spaced buses.

WITH seen AS (
    SELECT DISTINCT agency_id, week, service_date FROM trajectories
), weeks AS (
    SELECT DISTINCT
        agency_id, week, date_trunc('week', service_date)::DATE AS monday,
        min(service_date) OVER agency AS first_day, max(service_date) OVER agency AS last_day
    FROM seen
    WINDOW agency AS (PARTITION BY agency_id)
), days AS (
    SELECT
        d.agency_id, week, service_date, feed_id,
        -- GTFS counts from 12 hours before noon, which is not midnight when the clocks change.
        timezone(timezone, service_date + INTERVAL 12 HOUR) - INTERVAL 12 HOUR AS origin
    FROM feeds_in_force d
    JOIN feeds USING (agency_id, feed_id)
    JOIN weeks w ON w.agency_id = d.agency_id AND w.monday = date_trunc('week', service_date)
    WHERE service_date BETWEEN first_day AND last_day
), windows AS (
    SELECT *, unnest(if(len(window_starts_s) > 0, range(1, len(window_starts_s) + 1), [NULL])) AS at_window
    FROM trips
), departures AS (
    SELECT
        agency_id, feed_id, service_id, trip_id, route_id, pattern_id, direction_id, at_window,
        coalesce(NOT window_is_exact[at_window], false) AS keeps_headway,
        arrivals_s[-1] - departures_s[1] AS running_s,
        unnest(coalesce(
            range(window_starts_s[at_window], window_ends_s[at_window], window_headways_s[at_window]),
            [departures_s[1]]
        )) AS start_s
    FROM windows
), services AS (
    SELECT * FROM service_dates JOIN days USING (agency_id, feed_id, service_date)
)
SELECT
    agency_id, week, service_date, feed_id, trip_id, route_id, pattern_id, direction_id,
    origin + to_seconds(start_s) AS start_time,
    origin + to_seconds(start_s + running_s) AS end_time,
    at_window AS frequency_window, keeps_headway
FROM departures
JOIN services USING (agency_id, feed_id, service_id)
