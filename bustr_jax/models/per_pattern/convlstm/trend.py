"""Section 4.3: link times as deviations from what is usual on that link, weekday and time."""

import numpy as np
import pandas as pd

from bustr_jax.models.per_pattern.profile import fit_profile
from bustr_transit.clock import Clock

_MAD_TO_DEVIATION = 1.4826  # for normal data
# High, because ordinary peaks and red lights already put a link several deviations from its median.
_OUTLIER_DEVIATIONS = 5.0
# Pings are timed to the second, so a smaller spread is no measurement.
_LEAST_SPREAD_S = 1.0


def find_outliers(link: np.ndarray, running_s: np.ndarray) -> np.ndarray:
    """Mark the times that are far from their link's median, in median absolute deviations."""
    off_s = abs(running_s - pd.Series(running_s).groupby(link).transform("median").to_numpy())
    mad_s = pd.Series(off_s).groupby(link).transform("median").to_numpy()
    return off_s > _OUTLIER_DEVIATIONS * np.maximum(_MAD_TO_DEVIATION * mad_s, _LEAST_SPREAD_S)


def fit_trend(
    link: np.ndarray, when: Clock, running_s: np.ndarray, links: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the profile of means, and each link's standard deviation, both without outliers."""
    kept = ~find_outliers(link, running_s)
    spread_s = pd.Series(running_s[kept]).groupby(link[kept]).std(ddof=0).reindex(range(links))
    spread_s = np.maximum(spread_s.fillna(spread_s.mean()).to_numpy(), _LEAST_SPREAD_S)
    return fit_profile(link[kept], when[kept], running_s[kept], links), spread_s
