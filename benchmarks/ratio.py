"""A measurement beside its baseline's from the same run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Ratio:
    """Our measurement, the baseline's, and the bound that ours divided by theirs should keep."""

    work: str
    ours: float
    baseline: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self) -> str:
        """Format it as a row of a Markdown table."""
        ratio = self.ours / self.baseline
        if self.at_most is not None:
            target, met = f"at most {self.at_most}", ratio <= self.at_most
        else:
            target, met = f"at least {self.at_least}", ratio >= (self.at_least or 0)
        sides = [
            f"{value:,.3g} {self.unit}" if value < 1000 else f"{value:,.0f} {self.unit}"
            for value in (self.ours, self.baseline)
        ]
        cells = [self.work, *sides, f"{ratio:.2f}", f"{target}: {'met' if met else 'missed'}"]
        return f"| {' | '.join(cells)} |"
