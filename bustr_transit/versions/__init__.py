"""An agency's GTFS versions side by side: their order, and which of them holds on each date."""
