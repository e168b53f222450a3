"""What became of the input rows of a run's weeks, and the checks that those weeks went through."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from bustr.pipeline import STAGES
from bustr.report.results import Results
from schemas.split import of_agencies
from schemas.tables.audit import FUNNEL, QUALITY_CHECKS
from schemas.weeks import WeekRange


@dataclass(frozen=True)
class Step:
    """One kind of row through one stage."""

    stage: str
    input: str
    kept: int
    dropped: list[tuple[str, int]]  # by reason, most first

    @property
    def read(self) -> int:
        return self.kept + sum(rows for _, rows in self.dropped)


class Checks(NamedTuple):
    passed: int
    warnings: list[dict[str, Any]]  # rows of `quality_checks`
    statements: dict[str, list[str]]  # of the checks that passed, by table


def weeks_used(results: Results) -> WeekRange:
    return WeekRange(results.split.train.weeks.first, results.split.week)


def funnel(results: Results) -> list[Step]:
    rows = results.run.lake.read(FUNNEL, weeks_used(results), where=of_agencies(results.run.config))
    totals = rows.group_by(["stage", "input", "outcome"]).aggregate([("rows", "sum")])
    outcomes: dict[tuple[str, str], dict[str, int]] = {}
    for row in totals.sort_by([("rows_sum", "descending"), ("outcome", "ascending")]).to_pylist():
        if row["rows_sum"]:
            outcomes.setdefault((row["stage"], row["input"]), {})[row["outcome"]] = row["rows_sum"]
    steps = [Step(*key, counts.pop("kept", 0), list(counts.items())) for key, counts in outcomes.items()]
    order = {stage.name: at for at, stage in enumerate(STAGES)}
    return sorted(steps, key=lambda step: (order.get(step.stage, len(order)), -step.read, step.input))


def checks(results: Results) -> Checks:
    rows = results.run.lake.read(QUALITY_CHECKS, weeks_used(results))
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
