"""Place vehicles on patterns, and derive stop visits and segment traversals."""
