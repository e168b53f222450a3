"""The metrics that every model is trained, tuned and evaluated by."""

from collections.abc import Callable, Sequence

import numpy as np

from bustr_jax.models.travel_time.model import Prediction


def compute_mape(predicted_s: np.ndarray, actual_s: np.ndarray) -> float:
    """Compute the mean absolute percentage error."""
    return float(100 * np.mean(np.abs(predicted_s - actual_s) / actual_s, dtype=np.float64))


def compute_errors_pct(predicted_s: np.ndarray, actual_s: np.ndarray) -> np.ndarray:
    """Compute each row's signed percentage error: above 0, the bus was faster than predicted."""
    return 100 * (predicted_s - actual_s) / actual_s


# Each takes the predicted seconds and the actual seconds.
_POINT_METRICS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "mape": compute_mape,
    "bias_pct": lambda predicted_s, actual_s: compute_errors_pct(predicted_s, actual_s).mean(),
    "mae_s": lambda predicted_s, actual_s: abs(predicted_s - actual_s).mean(),
    "rmse_s": lambda predicted_s, actual_s: np.sqrt(np.mean((predicted_s - actual_s) ** 2)),
}


def compute_metrics(
    prediction: Prediction,
    actual_s: np.ndarray,
    rows: np.ndarray | slice,
    names: Sequence[str] = tuple(_POINT_METRICS),
) -> dict[str, float]:
    """Compute the named metrics over some rows, and those of the percentiles if the prediction has any.

    Over no rows, every metric is NaN.
    """
    predicted_s, actual_s = prediction.seconds[rows], actual_s[rows]
    has_rows = len(actual_s) > 0
    metrics = {name: _POINT_METRICS[name](predicted_s, actual_s) if has_rows else np.nan for name in names}
    if prediction.percentiles_s is not None:
        terms = _compare_percentiles(prediction.percentiles_s[rows], actual_s)
        metrics |= {name: term.mean() if has_rows else np.nan for name, term in terms.items()}
    return {name: float(value) for name, value in metrics.items()}


def _compare_percentiles(percentiles_s: np.ndarray, actual_s: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric is the mean of its term over the rows."""
    p10_s, p50_s, p90_s = percentiles_s.T
    return {
        "coverage_pct": 100 * ((p10_s <= actual_s) & (actual_s <= p90_s)),
        "below_p10_pct": 100 * (actual_s < p10_s),
        "below_p50_pct": 100 * (actual_s < p50_s),
        "above_p90_pct": 100 * (actual_s > p90_s),
        "interval_width_s": p90_s - p10_s,
    }
