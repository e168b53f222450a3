"""Contracts: the tables, the config, the calendar week, and where a home keeps things."""
