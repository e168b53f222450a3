"""Questions put to the lake with DuckDB: views, exports and plots. Nothing here needs a JVM."""
