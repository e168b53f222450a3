"""What was taken in and what was built from it, which together say which weeks are out of date."""
