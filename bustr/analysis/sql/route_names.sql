-- One row is a route, as the newest GTFS version that has it describes it.
-- route_long_name: GTFS `route_long_name`.
-- operator_name: Who runs it. Two operators may each have a route of the same name.

SELECT agency_id, route_id, route_name, route_long_name, operator_name
FROM routes
JOIN feeds USING (agency_id, feed_id)
QUALIFY row_number() OVER (PARTITION BY agency_id, route_id ORDER BY precedence DESC) = 1
