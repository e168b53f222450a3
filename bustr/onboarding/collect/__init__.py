"""Archiving a live feed into the layout that ingest reads."""
