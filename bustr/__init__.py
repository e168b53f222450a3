"""Learn how long buses take, from GPS pings and GTFS."""
