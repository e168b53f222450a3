"""HOME/reports/index.html: a status as a page, with a link to every run's report."""

from importlib.resources import files

from jinja2 import Template

from bustr.operations.runbook import RUNBOOK_PAGE, render_runbook
from bustr.operations.status import Status
from bustr.operations.terminal import (
    VOLUME_HEADINGS,
    format_outdated,
    format_sample,
    format_title,
    format_volume,
)
from bustr.pipeline import STAGES
from bustr.report.locations import list_service_pages
from bustr.report.stage import load_templates
from schemas.run import Run
from schemas.storage import write_atomically

INDEX = "index.html"


def write_index(run: Run, status: Status) -> None:
    """Render a status to HOME/reports/index.html, and beside it the runbook that it links to."""
    page = _load_template(INDEX).render(
        status=status,
        agencies=", ".join(agency.id for agency in run.config.agency),
        stages=STAGES,
        reports={found.week: found.report for found in reversed(status.runs) if found.report},
        service_pages=list_service_pages(run.home),
        volume_headings=VOLUME_HEADINGS,
        format_volume=format_volume,
        format_title=format_title,
        format_outdated=format_outdated,
        format_sample=format_sample,
    )
    write_atomically(run.home.reports / INDEX, page)
    write_atomically(
        run.home.reports / RUNBOOK_PAGE, _load_template(RUNBOOK_PAGE).render(runbook=render_runbook())
    )


def _load_template(name: str) -> Template:
    return load_templates().from_string(files(__package__).joinpath(name).read_text(encoding="utf-8"))
