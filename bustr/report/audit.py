"""What became of the input rows of a run's weeks, and the checks that those weeks went through."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from bustr.pipeline import STAGES
from bustr.report.results import Results
from schemas.split import of_agencies
from schemas.tables.audit import FUNNEL, QUALITY_CHECKS
from schemas.weeks import WeekRange


@dataclass(frozen=True)
class FunnelStep:
    """How many rows of one input a stage kept, and why it dropped the rest."""

    stage: str
    input: str
    kept: int
    dropped: list[tuple[str, int]]  # by reason, most first

    @property
    def read(self) -> int:
        """The rows that came in: those kept and those dropped."""
        return self.kept + sum(rows for _, rows in self.dropped)


class Checks(NamedTuple):
    """The quality checks of a run's weeks, split into those that passed and those that warned."""

    passed: int
    warnings: list[dict[str, Any]]  # rows of `quality_checks`
    statements: dict[str, list[str]]  # of the checks that passed, by table


def find_weeks_used(results: Results) -> WeekRange:
    """Give the weeks from a run's first training day to its test week."""
    return WeekRange(results.split.train.weeks.first, results.split.week)


def read_funnel(results: Results) -> list[FunnelStep]:
    """Sum the table `funnel` over a run's weeks, in the order of the stages."""
    rows = results.run.lake.read(FUNNEL, find_weeks_used(results), where=of_agencies(results.run.config))
    totals = rows.group_by(["stage", "input", "outcome"]).aggregate([("rows", "sum")])
    outcomes: dict[tuple[str, str], dict[str, int]] = {}
    for row in totals.sort_by([("rows_sum", "descending"), ("outcome", "ascending")]).to_pylist():
        if row["rows_sum"]:
            outcomes.setdefault((row["stage"], row["input"]), {})[row["outcome"]] = row["rows_sum"]
    steps = [
        FunnelStep(*key, counts.pop("kept", 0), list(counts.items())) for key, counts in outcomes.items()
    ]
    order = {stage.name: at for at, stage in enumerate(STAGES)}
    return sorted(steps, key=lambda step: (order.get(step.stage, len(order)), -step.read, step.input))


def read_checks(results: Results) -> Checks:
    """Read the table `quality_checks` for a run's weeks, newest first."""
    rows = results.run.lake.read(QUALITY_CHECKS, find_weeks_used(results))
    rows = rows.sort_by([("week", "descending"), ("table_name", "ascending"), ("statement", "ascending")])
    found = rows.to_pylist()
    statements: dict[str, set[str]] = {}
    for check in found:
        if check["passed"]:
            statements.setdefault(check["table_name"], set()).add(check["statement"])
    warnings = [check for check in found if not check["passed"]]
    return Checks(
        len(found) - len(warnings), warnings, {t: sorted(statements[t]) for t in sorted(statements)}
    )
