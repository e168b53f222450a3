-- One row is how punctual a route was in one part of the day, in one week.
-- basis: What lateness is measured against, as in `timed_visits`.
-- visits: Stop visits that have a scheduled time.
-- early_pct: Those that left over 1 min early.
-- on_time_pct: Those that were neither early nor late.
-- late_pct: Those that came over 5 min late.
-- median_delay_s: Median lateness.
-- p90_delay_s: One visit in ten was later than this.

SELECT
    agency_id, week, route_name, direction_id, day_type, period, basis,
    count(*) AS visits,
    round(100 * avg((status = 'early')::INT), 1) AS early_pct,
    round(100 * avg((status = 'on time')::INT), 1) AS on_time_pct,
    round(100 * avg((status = 'late')::INT), 1) AS late_pct,
    round(median(delay_s)) AS median_delay_s,
    round(quantile_cont(delay_s, 0.9)) AS p90_delay_s
FROM timed_visits
GROUP BY ALL
ORDER BY ALL
