"""How sure a MAPE is, and the difference between two."""

from collections.abc import Mapping

import numpy as np

from schemas.config.evaluation import Evaluation


class Bootstrap:
    """Each model's MAPE on the same resamples of whole trajectories.

    A trajectory's shingles overlap, so resampling shingles would claim far more certainty than there is.
    """

    def __init__(
        self, errors_pct: Mapping[str, np.ndarray], trajectory: np.ndarray, rules: Evaluation
    ) -> None:
        """Resample each model's errors. `trajectory` numbers the rows' trajectories from 0."""
        shingles = np.bincount(trajectory)
        sums = np.stack([np.bincount(trajectory, abs(errors)) for errors in errors_pct.values()])
        self.trajectories = count = len(shingles)
        random = np.random.default_rng(0)
        # A resample is how many times it drew each trajectory: [2, 0, 1] counts the first one twice.
        repeats = (
            np.bincount(random.integers(count, size=count), minlength=count) for _ in range(rules.resamples)
        )
        resampled = np.stack([sums @ times / (shingles @ times) for times in repeats], axis=1)
        self.mape = dict(zip(errors_pct, (sums.sum(axis=1) / len(trajectory)).tolist(), strict=True))
        self._resampled = dict(zip(errors_pct, resampled, strict=True))
        self._tails = (1 - rules.confidence) / 2, (1 + rules.confidence) / 2

    def find_interval(self, model: str, less: str | None = None) -> tuple[float, float]:
        """Give the confidence interval of a model's MAPE, or of its paired difference from another's."""
        low, high = np.quantile(self._resampled[model] - (self._resampled[less] if less else 0), self._tails)
        return float(low), float(high)
