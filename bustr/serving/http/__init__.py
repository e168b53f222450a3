"""`bustr serve`: predictions, trip updates, health, metrics and the reports over HTTP."""
