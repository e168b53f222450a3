"""A study's figures as Markdown tables, beside the paper's."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.stats import ttest_ind_from_stats

from bustr_jax.study.experiments import TEST_SETS, Experiment, Variant

Figures = Callable[[Variant, str], Sequence[float]]  # each seed's MAPE on a test set; infinite if it diverged


def p_value(reference: Sequence[float], variant: Sequence[float], comparisons: int = 1) -> float:
    """Welch's one-tailed test that the variant's error is higher. NaN without two runs of each."""
    if min(len(reference), len(variant)) < 2:
        return float("nan")
    first, second = ((np.mean(runs), np.std(runs, ddof=1), len(runs)) for runs in (variant, reference))
    result = ttest_ind_from_stats(*first, *second, equal_var=False, alternative="greater")
    return float(np.minimum(result.pvalue * comparisons, 1))


def render(number: int, experiment: Experiment, figures: Figures, steps_of: Callable[[Variant], int]) -> str:
    reference = experiment.variants[0]
    comparisons = len(experiment.variants) - 1 if experiment.is_corrected else 1
    lines = [f"### Table {number}: {experiment.title}"]
    for at, (test_set, heading) in enumerate(list(TEST_SETS.items())[: len(reference.paper)]):
        if len(reference.paper) > 1:
            lines += ["", f"{heading}:"]
        if not figures(reference, test_set):
            lines += ["", "Too few test shingles. `[split]` can withhold routes or areas to make new ones."]
            continue
        lines += ["", "| Variant | Steps | MAPE % (deviation) | p | Paper |", "|---|---:|---|---|---|"]
        baseline = _counted(reference, figures(reference, test_set))
        for variant in experiment.variants:
            runs = figures(variant, test_set)
            counted = _counted(variant, runs)
            p = np.nan if variant is reference else p_value(baseline, counted, comparisons)
            paper = "{:.2f} ({:.2f})".format(*variant.paper[at])
            cells = (variant.label, f"{steps_of(variant):,}", _summary(counted, len(runs)), _odds(p), paper)
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _counted(variant: Variant, runs: Sequence[float]) -> list[float]:
    return [mape for mape in runs if mape < variant.worst_mape]


def _summary(counted: Sequence[float], runs: int) -> str:
    if not counted:
        return "no run converged"
    deviation = f" ({np.std(counted, ddof=1):.2f})" if len(counted) > 1 else ""
    return f"{np.mean(counted):.2f}{deviation}" + (
        f", {len(counted)} of {runs} runs" if len(counted) < runs else ""
    )


def _odds(p: float) -> str:
    return "" if np.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"
