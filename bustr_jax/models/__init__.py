"""The eleven models: seven of travel time, and four that are fitted for each pattern."""
