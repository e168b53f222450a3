-- One row is the speed of buses on a segment, over all the weeks that are read.
-- route_names: The routes whose paths include it.
-- after_stop: The last stop before its end.
-- at_terminal: Whether it lies within 150 m of either end of a path, where buses wait.
-- length_m: Its length.
-- passes: Buses that drove all of it.
-- speed_kmh: Their distance over their time, with time at stops.
-- bus_hours: Their time.

WITH driven AS (
    SELECT
        agency_id, segment_id,
        sum(traversals)::BIGINT AS passes, sum(length_m) AS driven_m, sum(duration_s) AS driven_s
    FROM segment_days
    GROUP BY ALL
), tiles AS (
    SELECT
        agency_id, feed_id, pattern_id, length_m AS path_m,
        unnest(segment_ids) AS segment_id,
        unnest(list_prepend(0, segment_ends_m[:-2])) AS start_m,
        unnest(segment_ends_m) AS end_m
    FROM paths
), calls AS (
    SELECT agency_id, feed_id, pattern_id, unnest(stop_ids) AS stop_id, unnest(stops_along_m) AS stop_m
    FROM paths
), places AS (
    SELECT
        t.agency_id, t.segment_id,
        string_agg(DISTINCT p.route_name, ', ' ORDER BY p.route_name) AS route_names,
        first(coalesce(s.stop_name, c.stop_id) ORDER BY t.end_m - c.stop_m, c.stop_id) AS after_stop,
        bool_or(t.start_m < 150 OR t.end_m > t.path_m - 150) AS at_terminal
    FROM tiles t
    ASOF LEFT JOIN calls c
        ON c.agency_id = t.agency_id AND c.feed_id = t.feed_id AND c.pattern_id = t.pattern_id
        AND t.end_m > c.stop_m
    LEFT JOIN stops s ON s.agency_id = c.agency_id AND s.feed_id = c.feed_id AND s.stop_id = c.stop_id
    JOIN patterns p ON p.agency_id = t.agency_id AND p.pattern_id = t.pattern_id
    GROUP BY ALL
)
SELECT
    agency_id, segment_id, route_names, after_stop, at_terminal,
    round(length_m::DOUBLE, 1) AS length_m,
    passes,
    round(3.6 * driven_m / driven_s, 1) AS speed_kmh,
    round(driven_s / 3600, 2) AS bus_hours
FROM driven
JOIN segments USING (agency_id, segment_id)
LEFT JOIN places USING (agency_id, segment_id)
WHERE driven_s > 0
