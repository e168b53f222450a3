"""A run's results in a few lines of plain text."""

import textwrap

from bustr.report.answers import answers, outcome_of
from bustr.report.results import Figures, Results
from schemas.run import Run
from schemas.split import splits_of

_WIDTH = 100


def summary(run: Run) -> str:
    """The newest split in full, after a line for each earlier one."""
    *earlier, newest = (Results.of(run, split) for split in splits_of(run))
    blocks = [
        [_one_line(results) for results in earlier],
        [_heading(newest)],
        _ranking(newest),
        *([f"{task}:", *_task_lines(figures)] for task, figures in newest.other_tasks.items()),
        *(
            [f"{answer.question} {answer.headline}.", _indented(" ".join(answer.details))]
            for answer in answers(newest)
        ),
        [f"Report: {run.home.report(newest.split.run_id)}"],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _one_line(results: Results) -> str:
    if results.record is None:
        return f"{results.split.week}  {', '.join(results.other_tasks)}"
    mape = results.figures.value(results.leader)
    return f"{results.split.week}  {results.leader} {mape:.1f}%  {outcome_of(results.record)[0].lower()}"


def _heading(results: Results) -> str:
    label = " (simulated data)" if results.simulated else ""
    count = f", {results.figures.count('all'):,} shingles" if results.record else ""
    days = f"{results.split.test}{results.missing_days_note}"
    return f"Run {results.split.run_id}{label}: tested on {days}{count}"


def _ranking(results: Results) -> list[str]:
    figures, lines = results.figures, []
    for model in results.ranking:
        line = f"  {model:12} {figures.value(model):5.1f}% {figures.value(model, metric='mae_s'):5.0f} s"
        if (tracked := figures.value(model, "tracked")) is not None:
            line += f"   {tracked:.1f}% for a tracked bus"
        if (coverage := figures.value(model, metric="coverage_pct")) is not None:
            line += f"   80% interval covers {coverage:.0f}%"
        lines.append(line)
    return [f"  {'model':12} {'MAPE':>6} {'MAE':>7}", *lines] if lines else []


def _task_lines(figures: Figures) -> list[str]:
    models, lines = figures.ranking(), []
    for model in models:
        values = {metric: figures.value(model, metric=metric) for metric in figures.metrics()}
        listed = ", ".join(f"{metric} {value:.2f}" for metric, value in values.items() if value is not None)
        lines.append(f"  {model:{max(map(len, models))}}  {listed}")
    return lines


def _indented(text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
