"""Readers for the files that agencies have."""
