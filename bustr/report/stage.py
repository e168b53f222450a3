"""The report stage: one self-contained HTML page for each run."""

import json
import logging
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from bustr.report import audit, plots, slices
from bustr.report.answers import answers, outcome_of
from bustr.report.history import History
from bustr.report.maps import maps
from bustr.report.results import Results
from schemas.models import BASELINES
from schemas.records import RunRecord
from schemas.run import Run
from schemas.split import splits_of
from schemas.storage import write_atomically

log = logging.getLogger(__name__)


def report(run: Run) -> None:
    every = RunRecord.every(run.home)
    for split in splits_of(run):
        results, path = Results.of(run, split), run.home.report(split.run_id)
        write_atomically(path, _render(results, History.of(results, every)))
        log.info("%s: wrote %s", split.week, path)


@cache
def templates() -> Environment:
    """Everything is escaped. A page that extends `base.html` looks like the report."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "words": lambda code: code.replace("_", " ")}
    environment.globals |= {"frame": plots, "outcome_of": outcome_of, "BASELINES": BASELINES}
    return environment


def _render(results: Results, history: History) -> str:
    home, record = results.run.home, results.record
    page = templates().get_template("report.html")
    return page.render(
        results=results,
        split=results.split,
        record=record,
        figures=results.figures,
        answers=answers(results),
        breakdowns=slices.breakdowns(results),
        novelty=slices.novelty(results),
        error_by_hour=slices.error_by_hour(results),
        coverage_by_hour=slices.coverage_by_hour(results),
        learning_curves=slices.learning_curves(results),
        history=history,
        with_reports={earlier.run_id for earlier, _ in history.runs if home.report(earlier.run_id).exists()},
        maps=maps(results),
        weeks_used=audit.weeks_used(results),
        funnel=audit.funnel(results),
        checks=audit.checks(results),
        has_data_docs=(home.root / "data-docs").is_dir(),
        settings=json.dumps(record.config, indent=1, ensure_ascii=False) if record else None,
    )


def _number(value: float | None, style: str = ",.1f", unit: str = "") -> str:
    return "\N{EN DASH}" if value is None else f"{value:{style}}{unit}".replace("-", "\N{MINUS SIGN}")
