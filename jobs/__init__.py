"""Spark jobs: read, call pure code, write a week."""
