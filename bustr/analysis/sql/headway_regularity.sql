-- One row is how evenly a route's buses came in one part of the day, in one week.
-- gaps: Headways counted. Each is compared with the mean at its own stop, date and period, of the buses that go its way.
-- mean_headway_s: Their mean.
-- variation: Standard deviation over mean: 0 is perfectly even, and 1 is as if buses came at random.
-- bunched_pct: Those under a quarter of their mean.
-- gapped_pct: Those over twice their mean.
-- mean_wait_s: The wait of a rider who comes at a random moment.
-- excess_wait_s: That wait less the one that the timetable promises. It is null with no timetable.
-- scheduled_wait_s: The wait that the timetable promises, at the same stops and times.
-- uneven_wait_s: The part of the wait that even spacing of the same buses would save.
-- waited_s: The gaps added up, which is the weight for averaging waits over several rows.

WITH neighbours AS (
    SELECT agency_id, route_name, direction_id, pattern_id, stop_index,
        stop_ids[stop_index + 1] AS stop_id, stop_ids[stop_index] AS previous_id, stop_ids[stop_index + 2] AS next_id
    FROM (SELECT *, unnest(range(len(stop_ids))) AS stop_index FROM patterns)
), ways AS MATERIALIZED (
    -- One stop may serve both sides of the street, and a bus that goes the other way is of no use to a rider.
    -- Where `direction_id` does not tell the two apart, the next stop does.
    SELECT agency_id, pattern_id, stop_index, way,
        count(DISTINCT way) OVER (PARTITION BY agency_id, route_name, stop_id, stop_index = 0) > 1 AS is_two_way
    FROM (
        SELECT *, concat(direction_id, ' ',
            if(list_has_any(list(previous_id) OVER here, list(next_id) OVER here), next_id, NULL)) AS way
        FROM neighbours
        WINDOW here AS (PARTITION BY agency_id, route_name, direction_id, stop_id))
), passing AS (
    SELECT
        h.agency_id, h.week, h.service_date, p.route_name, h.route_id, p.direction_id, p.headsign, h.stop_id, way,
        h.stop_index = 0 AS starts_here,
        period_of(local_time(h.agency_id, h.event_time)) AS period,
        epoch(h.event_time) AS at_s,
        -- `route_headway_s` counts buses of either way. The day's first bus has no row to look back to.
        if(is_two_way, coalesce(epoch(event_time) - lag(epoch(event_time)) OVER same_way, headway_s), route_headway_s)
            AS gap_s
    FROM headways h
    JOIN patterns p USING (agency_id, pattern_id)
    JOIN ways USING (agency_id, pattern_id, stop_index)
    WINDOW same_way AS (
        PARTITION BY h.stop_id, h.service_date, h.route_id, h.agency_id, h.week, h.stop_index = 0, way ORDER BY event_time)
), compared AS NOT MATERIALIZED (
    SELECT *, avg(gap_s) OVER alike AS even_s
    FROM passing
    -- A longer gap is a break in service, which nobody waits through.
    WHERE gap_s <= 2 * 3600
    WINDOW alike AS (PARTITION BY agency_id, week, service_date, route_id, way, stop_id, starts_here, period)
    -- One or two gaps are always close to their own mean.
    QUALIFY count(*) OVER alike >= 3 AND even_s > 0
), spans AS (
    SELECT
        agency_id, week, service_date, route_id, way, stop_id, starts_here, period,
        min(at_s - gap_s) AS from_s, max(at_s) AS to_s
    FROM compared
    GROUP BY ALL
), calls AS (
    SELECT
        d.agency_id, week, service_date, d.route_id, keeps_headway, d.pattern_id,
        unnest(stop_ids) AS stop_id,
        generate_subscripts(stop_ids, 1) - 1 AS stop_index,
        epoch(start_time) + unnest(departures_s) - departures_s[1] AS at_s
    FROM scheduled_departures d
    JOIN (SELECT agency_id, feed_id, trip_id, departures_s FROM trips) USING (agency_id, feed_id, trip_id)
    JOIN patterns USING (agency_id, pattern_id)
), due_gaps AS (
    SELECT
        *, stop_index = 0 AS starts_here, at_s - lag(at_s) OVER (
            PARTITION BY stop_id, service_date, route_id, agency_id, week, stop_index = 0, way ORDER BY at_s
        ) AS gap_s
    FROM calls
    JOIN ways USING (agency_id, pattern_id, stop_index)
), promised AS (
    -- The timetable's gaps over the time that the observed ones span. Where it gives only headways, the
    -- buses of a route's several patterns are taken to be evenly spaced.
    SELECT
        agency_id, week, service_date, route_id, way, stop_id, starts_here, period,
        if(bool_or(keeps_headway), avg(gap_s), sum(gap_s ** 2) / nullif(sum(gap_s), 0)) / 2 AS wait_s
    FROM due_gaps
    JOIN spans USING (agency_id, week, service_date, route_id, way, stop_id, starts_here)
    WHERE at_s - gap_s / 2 BETWEEN from_s AND to_s AND gap_s <= 2 * 3600
    GROUP BY ALL
)
SELECT
    agency_id, week, route_name, direction_id, day_type(agency_id, service_date) AS day_type, period,
    count(*) AS gaps,
    round(avg(gap_s)) AS mean_headway_s,
    round(sqrt(avg((gap_s / even_s - 1) ** 2)), 2) AS variation,
    round(100 * avg((gap_s < even_s / 4)::INT), 1) AS bunched_pct,
    round(100 * avg((gap_s > even_s * 2)::INT), 1) AS gapped_pct,
    round(sum(gap_s ** 2) / (2 * sum(gap_s))) AS mean_wait_s,
    round(weighted_avg(gap_s / 2 - wait_s, gap_s)) AS excess_wait_s,
    round(weighted_avg(wait_s, gap_s)) AS scheduled_wait_s,
    round(sum((gap_s - even_s) ** 2) / (2 * sum(gap_s))) AS uneven_wait_s,
    round(sum(gap_s)) AS waited_s,
    route_id,
    commonest(headsign) AS headsign
FROM compared
LEFT JOIN promised USING (agency_id, week, service_date, route_id, way, stop_id, starts_here, period)
GROUP BY ALL
ORDER BY ALL
