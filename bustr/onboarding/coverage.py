"""Which days have data, and whether they are enough to train on."""

from collections.abc import Sequence
from datetime import date

from bustr.onboarding.findings import Findings
from schemas.config.split import SplitRules
from schemas.weeks import DateRange, week_of


def describe_days(days: Sequence[date]) -> str:
    """Describe sorted days, as in `2024-03-04 to 2024-03-12: 9 days in 2 weeks`."""
    weeks = len(set(map(week_of, days)))
    return f"{days[0]} to {days[-1]}: {format_count(len(days), 'day')} in {format_count(weeks, 'week')}"


def format_count(count: int, thing: str) -> str:
    """Write a count with its noun, as in `1 file` or `1,200 files`."""
    return f"{count:,} {thing}" + "s" * (count != 1)


def check_training(days: Sequence[date], is_whole: bool, split: SplitRules, findings: Findings) -> None:
    """Note whether there are enough days to train on, and suggest a split where weeks are too few.

    `days` are sorted. Unless `is_whole`, they come from a sample, and there may be more.
    """
    weeks = sorted(set(map(week_of, days)))
    caveat = "" if is_whole else " Only a sample was read, so there may be more."
    if split.train and split.validation and split.test:
        parts = {"train": split.train, "validation": split.validation, "test": split.test}
        counts = {name: sum(part.first <= day <= part.last for day in days) for name, part in parts.items()}
        findings.note("training", "days with data: " + ", ".join(f"{n} {name}" for name, n in counts.items()))
        (findings.problems if is_whole else findings.warnings).extend(
            f"split.{name} = {parts[name]} has no data. Name days from {days[0]} to {days[-1]}.{caveat}"
            for name, count in counts.items()
            if not count
        )
    elif len(weeks) >= 3:
        earlier = format_count(min(len(weeks) - 2, split.train_weeks), "week")
        findings.note("training", f"enough: test on {weeks[-1]}, validate on {weeks[-2]}, train on {earlier}")
    elif len(days) >= 3:
        tested = max(1, len(days) // 4)
        findings.warnings.append(
            f"Training by weeks needs three, and the data has {len(weeks)}.{caveat} To train on days, add:\n"
            f'[split]\ntrain = "{DateRange(days[0], days[-tested - 2])}"\n'
            f'validation = "{days[-tested - 1]}"\ntest = "{DateRange(days[-tested], days[-1])}"'
        )
    else:
        findings.warnings.append(
            f"Not enough to train: {format_count(len(days), 'day')} of data, and it takes at least three."
            f"{caveat} `bustr run --until features` works now."
        )
