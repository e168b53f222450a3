-- One row is how punctual a route was in one part of the day, in one week.
-- basis: What lateness is measured against, as in `timed_visits`.
-- visits: Stop visits that have a scheduled time.
-- early_pct: Those that left early, by default by over 1 min.
-- on_time_pct: Those that were neither early nor late.
-- late_pct: Those that came late, by default by over 5 min.
-- median_delay_s: Median lateness.
-- p90_delay_s: One visit in ten was later than this.
-- timepoint_visits: The visits that were at timepoints, where the timetable's time is exact.
-- timepoint_early_pct: Those of them that were early.
-- timepoint_on_time_pct: Those that were on time, which is the figure that most agencies publish.
-- timepoint_late_pct: Those that were late.

SELECT
    agency_id, week, route_name, direction_id, day_type, period, basis,
    count(*) AS visits,
    round(100 * avg((status = 'early')::INT), 1) AS early_pct,
    round(100 * avg((status = 'on time')::INT), 1) AS on_time_pct,
    round(100 * avg((status = 'late')::INT), 1) AS late_pct,
    round(median(delay_s)) AS median_delay_s,
    round(quantile_cont(delay_s, 0.9)) AS p90_delay_s,
    count(*) FILTER (is_timepoint) AS timepoint_visits,
    round(100 * avg((status = 'early')::INT) FILTER (is_timepoint), 1) AS timepoint_early_pct,
    round(100 * avg((status = 'on time')::INT) FILTER (is_timepoint), 1) AS timepoint_on_time_pct,
    round(100 * avg((status = 'late')::INT) FILTER (is_timepoint), 1) AS timepoint_late_pct,
    route_id,
    commonest(headsign) AS headsign
FROM timed_visits
GROUP BY ALL
ORDER BY ALL
