"""Alam, Kush, Emami and Pouladzadeh: Predicting irregularities in arrival times for transit buses."""
