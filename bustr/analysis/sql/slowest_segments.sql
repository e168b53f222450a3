-- One row is a well-observed segment away from terminals, slowest first.
-- route_names: The routes whose paths include it.
-- after_stop: The last stop before its end.
-- length_m: Its length, at least 50 m.
-- passes: Buses that drove all of it, at least 10.
-- speed_kmh: Their distance over their time, with time at stops.
-- bus_hours: Their time.

SELECT * EXCLUDE (at_terminal)
FROM segment_speeds
-- A sliver around a stop, or a single breakdown, would otherwise head the list.
WHERE length_m >= 50 AND passes >= 10 AND NOT at_terminal
ORDER BY speed_kmh, agency_id, segment_id
