"""`bustr check`: read a config's inputs as a run would, and say what they hold and what to fix."""
