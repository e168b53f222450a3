"""HOME/reports/index.html: a status as a page, with a link to every run's report."""

from importlib.resources import files

from bustr.operations.status import Status
from bustr.operations.terminal import VOLUME_HEADINGS, format_sample, format_title, format_volume
from bustr.pipeline import STAGES
from bustr.report.stage import load_templates
from schemas.run import Run
from schemas.storage import write_atomically

INDEX = "index.html"


def write_index(run: Run, status: Status) -> None:
    """Render a status to HOME/reports/index.html."""
    template = load_templates().from_string(files(__package__).joinpath(INDEX).read_text(encoding="utf-8"))
    page = template.render(
        status=status,
        agencies=", ".join(agency.id for agency in run.config.agency),
        stages=STAGES,
        reports={found.week: found.report for found in reversed(status.runs) if found.report},
        volume_headings=VOLUME_HEADINGS,
        format_volume=format_volume,
        format_title=format_title,
        format_sample=format_sample,
    )
    write_atomically(run.home.reports / INDEX, page)
