"""Shingles and what is known about them at their start, for training and prediction alike."""
