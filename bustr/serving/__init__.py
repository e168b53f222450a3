"""Answers from the model in use: queries, the `travel_times` table and a realistic GTFS feed."""
