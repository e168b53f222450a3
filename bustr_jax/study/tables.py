"""A study's results as Markdown tables, beside the paper's."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.stats import ttest_ind_from_stats

from bustr_jax.study.experiments import TEST_SETS, Experiment, Variant

MapeReader = Callable[
    [Variant, str], Sequence[float]
]  # each seed's MAPE on a test set; infinite if it diverged


def compute_p_value(reference: Sequence[float], variant: Sequence[float], comparisons: int = 1) -> float:
    """Run Welch's one-tailed test that the variant's error is higher. NaN without two trials of each."""
    if min(len(reference), len(variant)) < 2:
        return float("nan")
    first, second = ((np.mean(mapes), np.std(mapes, ddof=1), len(mapes)) for mapes in (variant, reference))
    result = ttest_ind_from_stats(*first, *second, equal_var=False, alternative="greater")
    return float(np.minimum(result.pvalue * comparisons, 1))


def render_table(
    number: int, experiment: Experiment, read_mapes: MapeReader, count_steps: Callable[[Variant], int]
) -> str:
    """Render an experiment as Markdown, with one table for each test set that the paper reports."""
    reference = experiment.variants[0]
    comparisons = len(experiment.variants) - 1 if experiment.is_corrected else 1
    lines = [f"### Table {number}: {experiment.title}"]
    for at, (test_set, heading) in enumerate(list(TEST_SETS.items())[: len(reference.paper)]):
        if len(reference.paper) > 1:
            lines += ["", f"{heading}:"]
        if not read_mapes(reference, test_set):
            lines += ["", "Too few test shingles. `[split]` can withhold routes or areas to make new ones."]
            continue
        lines += ["", "| Variant | Steps | MAPE % (deviation) | p | Paper |", "|---|---:|---|---|---|"]
        baseline = _keep_counted(reference, read_mapes(reference, test_set))
        for variant in experiment.variants:
            mapes = read_mapes(variant, test_set)
            counted = _keep_counted(variant, mapes)
            p = np.nan if variant is reference else compute_p_value(baseline, counted, comparisons)
            paper = "{:.2f} ({:.2f})".format(*variant.paper[at])
            cells = (
                variant.label,
                f"{count_steps(variant):,}",
                _summarise(counted, len(mapes)),
                _format_p(p),
                paper,
            )
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _keep_counted(variant: Variant, mapes: Sequence[float]) -> list[float]:
    return [mape for mape in mapes if mape < variant.worst_mape]


def _summarise(counted: Sequence[float], trials: int) -> str:
    if not counted:
        return "no run converged"
    deviation = f" ({np.std(counted, ddof=1):.2f})" if len(counted) > 1 else ""
    return f"{np.mean(counted):.2f}{deviation}" + (
        f", {len(counted)} of {trials} runs" if len(counted) < trials else ""
    )


def _format_p(p: float) -> str:
    return "" if np.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"
