-- One row is a stop, as the newest GTFS version that has it describes it.
-- stop_name: Its name, or its id if it has none.
-- latitude: WGS 84 degrees north.
-- longitude: WGS 84 degrees east.

SELECT agency_id, stop_id, coalesce(stop_name, stop_id) AS stop_name, latitude, longitude
FROM stops
JOIN feeds USING (agency_id, feed_id)
QUALIFY row_number() OVER (PARTITION BY agency_id, stop_id ORDER BY precedence DESC) = 1
