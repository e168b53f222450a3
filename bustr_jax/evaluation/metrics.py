"""The figures of a set of predictions, and how sure they are."""

from collections.abc import Mapping

import numpy as np

from bustr_jax.models.travel_time.model import Prediction
from schemas.config.evaluation import Evaluation


def percentage_errors(predicted_s: np.ndarray, actual_s: np.ndarray) -> np.ndarray:
    """Signed: above 0, the bus was faster than predicted."""
    return 100 * (predicted_s - actual_s) / actual_s


def compute_mape(predicted_s: np.ndarray, actual_s: np.ndarray) -> float:
    """Compute the mean absolute percentage error."""
    return float(100 * np.mean(np.abs(predicted_s - actual_s) / actual_s, dtype=np.float64))


def figures(prediction: Prediction, actual_s: np.ndarray, rows: np.ndarray | slice) -> dict[str, float]:
    """Every metric over some rows; NaN over none."""
    predicted_s, actual_s = prediction.seconds[rows], actual_s[rows]
    error_pct = percentage_errors(predicted_s, actual_s)
    terms = {
        "mape": abs(error_pct),
        "bias_pct": error_pct,
        "mae_s": abs(predicted_s - actual_s),
        "rmse_s": (predicted_s - actual_s) ** 2,
    }
    if prediction.percentiles_s is not None:
        p10_s, p50_s, p90_s = prediction.percentiles_s[rows].T
        terms |= {
            "coverage_pct": 100 * ((p10_s <= actual_s) & (actual_s <= p90_s)),
            "below_p10_pct": 100 * (actual_s < p10_s),
            "below_p50_pct": 100 * (actual_s < p50_s),
            "above_p90_pct": 100 * (actual_s > p90_s),
            "interval_width_s": p90_s - p10_s,
        }
    means = {metric: float(term.mean()) if len(term) else np.nan for metric, term in terms.items()}
    return means | {"rmse_s": means["rmse_s"] ** 0.5}


class Bootstrap:
    """Each model's MAPE on the same resamples of whole trajectories.

    A trajectory's shingles overlap, so resampling shingles would claim far more certainty than there is.
    """

    def __init__(
        self, errors_pct: Mapping[str, np.ndarray], trajectory: np.ndarray, rules: Evaluation
    ) -> None:
        """`trajectory` numbers each row's trajectory from 0."""
        shingles = np.bincount(trajectory)
        sums = np.stack([np.bincount(trajectory, abs(errors)) for errors in errors_pct.values()])
        self.trajectories = count = len(shingles)
        random = np.random.default_rng(0)
        repeats = (
            np.bincount(random.integers(count, size=count), minlength=count) for _ in range(rules.resamples)
        )
        resampled = np.stack([sums @ times / (shingles @ times) for times in repeats], axis=1)
        self.mape = dict(zip(errors_pct, (sums.sum(axis=1) / len(trajectory)).tolist(), strict=True))
        self._resampled = dict(zip(errors_pct, resampled, strict=True))
        self._tails = (1 - rules.confidence) / 2, (1 + rules.confidence) / 2

    def interval(self, model: str, less: str | None = None) -> tuple[float, float]:
        """Around a model's MAPE, or around its paired difference from another's."""
        low, high = np.quantile(self._resampled[model] - (self._resampled[less] if less else 0), self._tails)
        return float(low), float(high)
