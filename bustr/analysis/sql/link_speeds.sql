-- One row is the speed of a route's buses from one stop to the next, in one part of the day, in one week.
-- from_stop: The stop that they left.
-- to_stop: The next stop.
-- length_m: Distance between the two.
-- passes: Buses that were timed.
-- speed_kmh: Their distance over their time, without the time at stops.
-- p20_kmh: One bus in five was slower than this.
-- p50_kmh: Median speed.
-- p80_kmh: One bus in five was faster than this.
-- mean_s: Mean running time. Rows pool as 3.6 * sum(passes * length_m) / sum(passes * mean_s).
-- p50_s: Median running time.
-- p85_s: 85% of the buses took no longer than this.
-- p95_s: The same for 95%.
-- dwell_s: Mean time at the stop that they left, where it is known.
-- at_terminal: Whether it is the first or last link of a pattern, where buses also wait and turn.
-- link_index: Its usual position along the route, from 0.
-- from_stop_id: GTFS `stop_id` of `from_stop`.
-- to_stop_id: GTFS `stop_id` of `to_stop`.

WITH summed AS (
    SELECT
        l.agency_id, week, route_name, l.route_id, direction_id,
        day_type(l.agency_id, service_date) AS day_type,
        period_of(local_time(l.agency_id, departure_time)) AS period,
        from_stop_id, to_stop_id,
        commonest(headsign) AS headsign,
        round(avg(length_m), 1) AS length_m,
        count(*) AS passes,
        round(3.6 * sum(length_m) / sum(running_s), 1) AS speed_kmh,
        quantile_cont(3.6 * length_m / running_s, [0.2, 0.5, 0.8]) AS kmh,
        round(avg(running_s), 2) AS mean_s,
        quantile_cont(running_s, [0.5, 0.85, 0.95]) AS seconds,
        round(avg(dwell_s), 1) AS dwell_s,
        bool_or(link_index IN (0, len(stop_ids) - 2)) AS at_terminal,
        quantile_disc(link_index, 0.5) AS link_index
    FROM link_times l
    JOIN patterns USING (agency_id, pattern_id)
    -- A stop on two rows of a timetable makes a link of no length.
    WHERE running_s > 0 AND length_m > 0
    GROUP BY ALL
)
SELECT
    s.agency_id, week, route_name, route_id, direction_id, headsign, day_type, period,
    a.stop_name AS from_stop, b.stop_name AS to_stop, length_m, passes, speed_kmh,
    round(kmh[1], 1) AS p20_kmh, round(kmh[2], 1) AS p50_kmh, round(kmh[3], 1) AS p80_kmh,
    mean_s, round(seconds[1], 1) AS p50_s, round(seconds[2], 1) AS p85_s, round(seconds[3], 1) AS p95_s,
    dwell_s, at_terminal, link_index, from_stop_id, to_stop_id
FROM summed s
LEFT JOIN stop_names a ON a.agency_id = s.agency_id AND a.stop_id = from_stop_id
LEFT JOIN stop_names b ON b.agency_id = s.agency_id AND b.stop_id = to_stop_id
ORDER BY s.agency_id, week, route_name, route_id, direction_id, day_type, period, link_index, from_stop_id, to_stop_id
