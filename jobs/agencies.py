"""The loop that every Spark stage makes over the agencies, so that a bad feed blocks its own agency alone."""

import logging
from collections.abc import Callable

from expectations.gate import Publication
from jobs.spark.staging import Staging
from schemas.config.agency import Agency
from schemas.errors import StageOutcome
from schemas.run import Run

log = logging.getLogger(__name__)


def publish_each_agency(run: Run, stage: str, build: Callable[[Run, Agency, Publication], None]) -> None:
    """Call `build` for each agency, and commit what it added to the publication only if it succeeds.

    An agency that fails does not stop the others. Once all have had their turn, the first error is raised,
    with the `StageOutcome` that says which agencies were blocked and which were published.
    """
    outcome = StageOutcome()
    for agency in run.config.agency:
        if agency.id in run.blocked_agencies:
            continue
        if len(run.config.agency) > 1:
            log.info("  agency %s", agency.id)
        publication = Publication(run.lake, stage, run.home, agency.id)
        try:
            build(run, agency, publication)
            publication.commit()
            outcome.published.append(agency.id)
        except Exception as error:
            outcome.blocked[agency.id] = error
            if len(run.config.agency) > 1:
                log.warning("  agency %s is blocked", agency.id)
        finally:
            Staging.of(run).clear()
    outcome.raise_first()
