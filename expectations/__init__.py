"""A Great Expectations suite per table, and the gate that applies it."""
