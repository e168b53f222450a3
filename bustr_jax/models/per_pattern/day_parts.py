"""The parts of the day by which the per-pattern papers choose and slice their questions."""

import numpy as np

from bustr_transit.clock import Clock

# The hours of Petersen et al.; He et al. have the same daytime.
DAYTIME_H, MORNING_PEAK_H, AFTERNOON_PEAK_H = (6, 22), (7, 9), (14, 18)


def mark_peaks(clock: Clock) -> dict[str, np.ndarray]:
    """Mark the instants in each weekday peak and in neither, by the names of their slices."""
    morning, afternoon = (clock.within(h) & ~clock.is_weekend for h in (MORNING_PEAK_H, AFTERNOON_PEAK_H))
    return {"morning_peak": morning, "afternoon_peak": afternoon, "off_peak": ~(morning | afternoon)}
