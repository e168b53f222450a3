"""Which days have data, and whether they are enough to train on."""

from collections.abc import Sequence
from datetime import date

from bustr.onboarding.check.findings import Findings
from bustr.onboarding.wording import format_count
from schemas.config.split import SplitRules
from schemas.weeks import DateRange, week_of

FEWEST_DAYS = 3  # one each to train, validate and test on


def describe_days(days: Sequence[date]) -> str:
    """Describe sorted days, as in `2024-03-04 to 2024-03-12: 9 days in 2 weeks`."""
    weeks = len(set(map(week_of, days)))
    return f"{days[0]} to {days[-1]}: {format_count(len(days), 'day')} in {format_count(weeks, 'week')}"


def check_training(days: Sequence[date], is_whole: bool, split: SplitRules, findings: Findings) -> None:
    """Note whether there are enough days to train on, and suggest a split where weeks are too few.

    `days` are sorted. Unless `is_whole`, they come from a sample, and there may be more.
    """
    weeks = sorted(set(map(week_of, days)))
    caveat = "" if is_whole else " Only a sample was read, so there may be more."
    findings.note("training", is_enough=False)
    if split.train and split.validation and split.test:
        parts = {"train": split.train, "validation": split.validation, "test": split.test}
        counts = {name: sum(part.first <= day <= part.last for day in days) for name, part in parts.items()}
        listed = ", ".join(f"{count} {name}" for name, count in counts.items())
        findings.note("training", f"days with data: {listed}", is_enough=all(counts.values()), days=counts)
        for name in (name for name, count in counts.items() if not count):
            findings.flag(
                f"split.{name} = {parts[name]} has no data. Name days from {days[0]} to {days[-1]}.{caveat}",
                is_problem=is_whole,
            )
    elif len(weeks) >= 3:
        earlier = format_count(min(len(weeks) - 2, split.train_weeks), "week")
        findings.note(
            "training",
            f"enough: test on {weeks[-1]}, validate on {weeks[-2]}, train on {earlier}",
            is_enough=True,
        )
    elif len(days) >= FEWEST_DAYS:
        tested = max(1, len(days) // 4)
        findings.flag(
            f"Training by weeks needs three, and the data has {len(weeks)}.{caveat} To train on days, add:\n"
            f'[split]\ntrain = "{DateRange(days[0], days[-tested - 2])}"\n'
            f'validation = "{days[-tested - 1]}"\ntest = "{DateRange(days[-tested], days[-1])}"'
        )
    else:
        findings.flag(
            f"Not enough to train: {format_count(len(days), 'day')} of data, and it takes at least three."
            f"{caveat}"
        )
