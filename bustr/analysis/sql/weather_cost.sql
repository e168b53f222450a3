-- One row is what rain or snow cost a route, against like traversals in the dry.
-- condition: `rain` or `snow`, as in `weather_hours`.
-- days: Service dates behind the figure. With one or two, anything else about those days counts too.
-- passes: Wet traversals that have a dry match: same pattern, segment, day type and local hour.
-- matched_pct: Their share of all its wet traversals.
-- wet_hours: Their time.
-- dry_hours: What they would have taken at the dry means.
-- extra_pct: How much longer they took.

WITH hours AS MATERIALIZED (
    SELECT
        agency_id, condition, epoch(start_time) / 3600 AS hour_number,
        hour(local_time(agency_id, start_time)) AS local_hour
    FROM weather_hours
    -- Snow lies on the road after it stops falling, so the next hours are no measure of a dry one.
    QUALIFY condition <> 'dry' OR NOT bool_or(condition = 'snow') OVER (
        PARTITION BY agency_id ORDER BY hour_number RANGE 6 PRECEDING
    )
), cells AS (
    SELECT
        t.agency_id, pattern_id, segment_id, day_type(t.agency_id, service_date) AS day_type,
        local_hour, condition, service_date, count(*) AS n, sum(duration_s) AS total_s
    FROM traversals t
    JOIN hours h ON h.agency_id = t.agency_id AND h.hour_number = floor(epoch(t.enter_time) / 3600)
    GROUP BY ALL
), dry AS (
    SELECT agency_id, pattern_id, segment_id, day_type, local_hour, sum(total_s) / sum(n) AS mean_s
    FROM cells
    WHERE condition = 'dry'
    GROUP BY ALL
), summed AS (
    SELECT
        agency_id, route_name, route_id, condition,
        count(DISTINCT service_date) FILTER (mean_s IS NOT NULL) AS days,
        sum(n) AS seen,
        sum(n) FILTER (mean_s IS NOT NULL) AS matched,
        sum(total_s) FILTER (mean_s IS NOT NULL) AS wet_s,
        sum(n * mean_s) AS dry_s
    FROM cells
    LEFT JOIN dry USING (agency_id, pattern_id, segment_id, day_type, local_hour)
    JOIN patterns USING (agency_id, pattern_id)
    WHERE condition IN ('rain', 'snow')
    GROUP BY ALL
)
SELECT
    agency_id, route_name, condition, days,
    matched::BIGINT AS passes,
    round(100 * matched / seen, 1) AS matched_pct,
    round(wet_s / 3600, 2) AS wet_hours,
    round(dry_s / 3600, 2) AS dry_hours,
    round(100 * (wet_s / dry_s - 1), 1) AS extra_pct,
    route_id
FROM summed
WHERE dry_s > 0
ORDER BY ALL
