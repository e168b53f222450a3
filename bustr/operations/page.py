"""HOME/reports/index.html: a status as a page, with a link to every run's report."""

from importlib.resources import files

from bustr.operations.status import Status
from bustr.operations.terminal import VOLUME_HEADINGS, sample_text, title_of, volume_cells
from bustr.pipeline import STAGES
from bustr.report.stage import templates
from schemas.run import Run
from schemas.storage import write_atomically

INDEX = "index.html"


def write_index(run: Run, status: Status) -> None:
    template = templates().from_string(files(__package__).joinpath(INDEX).read_text(encoding="utf-8"))
    page = template.render(
        status=status,
        agencies=", ".join(agency.id for agency in run.config.agency),
        stages=STAGES,
        reports={found.week: found.report for found in reversed(status.runs) if found.report},
        volume_headings=VOLUME_HEADINGS,
        volume_cells=volume_cells,
        title_of=title_of,
        sample_text=sample_text,
    )
    write_atomically(run.home.reports / INDEX, page)
