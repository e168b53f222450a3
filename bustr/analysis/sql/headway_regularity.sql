-- One row is how evenly a route's buses came in one part of the day, in one week.
-- gaps: Headways counted. Each is compared with the mean at its own stop, date and period.
-- mean_headway_s: Their mean.
-- variation: Standard deviation over mean: 0 is perfectly even, and 1 is as if buses came at random.
-- bunched_pct: Those under a quarter of their mean.
-- gapped_pct: Those over twice their mean.
-- mean_wait_s: The wait of a rider who comes at a random moment.
-- excess_wait_s: The part of it that even spacing of the same buses would save.

WITH passing AS (
    SELECT
        h.agency_id, h.week, h.service_date, p.route_name, p.direction_id, h.stop_id,
        h.stop_index = 0 AS starts_here,
        period_of(local_time(h.agency_id, h.event_time)) AS period,
        h.route_headway_s AS gap_s
    FROM headways h
    JOIN patterns p USING (agency_id, pattern_id)
    -- A longer gap is a break in service, which nobody waits through.
    WHERE h.route_headway_s <= 2 * 3600
), compared AS (
    SELECT *, avg(gap_s) OVER alike AS even_s
    FROM passing
    WINDOW alike AS (
        PARTITION BY agency_id, week, service_date, route_name, direction_id, stop_id, starts_here, period
    )
    -- One or two gaps are always close to their own mean.
    QUALIFY count(*) OVER alike >= 3 AND even_s > 0
)
SELECT
    agency_id, week, route_name, direction_id, day_type(service_date) AS day_type, period,
    count(*) AS gaps,
    round(avg(gap_s)) AS mean_headway_s,
    round(sqrt(avg((gap_s / even_s - 1) ** 2)), 2) AS variation,
    round(100 * avg((gap_s < even_s / 4)::INT), 1) AS bunched_pct,
    round(100 * avg((gap_s > even_s * 2)::INT), 1) AS gapped_pct,
    round(sum(gap_s ** 2) / (2 * sum(gap_s))) AS mean_wait_s,
    round(sum((gap_s - even_s) ** 2) / (2 * sum(gap_s))) AS excess_wait_s
FROM compared
GROUP BY ALL
ORDER BY ALL
