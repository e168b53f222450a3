"""GTFS-Realtime: vehicle positions in, trip updates out."""
