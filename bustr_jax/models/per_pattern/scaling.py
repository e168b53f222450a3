"""Min-max scaling, which two of the papers apply to their inputs."""

import numpy as np


def fit_range(values: np.ndarray) -> np.ndarray:
    """Find the lowest value and the span of each feature on the last axis, shaped (2, feature)."""
    flat = values.reshape(-1, values.shape[-1])
    low, high = np.fmin.reduce(flat), np.fmax.reduce(flat)
    return np.stack([low, np.where(high > low, high - low, np.nan)])


def scale_to_range(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Scale the fitted range to [0, 1]. A feature that is missing, or that never varied in training, is 0."""
    low, span = fitted
    return np.nan_to_num((values - low) / span)
