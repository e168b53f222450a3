from datetime import UTC, datetime

import numpy as np
import pytest

from bustr_jax.models.per_pattern.day_parts import mark_peaks
from bustr_jax.models.per_pattern.profile import fit_profile, look_up_profile
from bustr_transit.clock import Clock


def january(*moments, zone="UTC"):
    """(day, hour) in UTC. The 1st of January 2024 was a Monday."""
    return Clock.at(
        np.array([datetime(2024, 1, *moment, tzinfo=UTC).timestamp() for moment in moments]), zone
    )


def test_what_was_not_observed_falls_back_on_a_broader_mean():
    when = january(*[(1, 8)] * 10, *[(6, 8)] * 10)
    profile = fit_profile(np.zeros(20, int), when, np.repeat([100.0, 200.0], 10), 1)
    # Ten observations go half way from the broader mean: 150 over all, 125 on working days, 112.5 on Mondays.
    asked = january((8, 8), (2, 8), (7, 8), (8, 15))
    assert look_up_profile(profile, asked, 0) == pytest.approx([112.5, 125, 175, 150])


def test_peaks_are_on_local_weekdays():
    # In Toronto these are Monday 08:00, Monday 03:00, Friday 17:00 and Saturday 08:00.
    peaks = mark_peaks(january((1, 13), (1, 8), (5, 22), (6, 13), zone="America/Toronto"))
    assert peaks["morning_peak"].tolist() == [True, False, False, False]
    assert peaks["afternoon_peak"].tolist() == [False, False, True, False]
