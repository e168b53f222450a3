"""The three Spark stages. Each publishes nothing until all that it built has passed the gate."""

from collections.abc import Iterator
from contextlib import contextmanager

from expectations.gate import Publication
from jobs.movement import match_movement
from jobs.network import build_network
from jobs.observations import INPUTS, ingest_observations
from jobs.shingles import cut_shingles
from jobs.staging import Staging
from jobs.timetable import ingest_timetable
from schemas.run import Run


def ingest(run: Run) -> None:
    with _publishing(run, "ingest") as publication:
        for agency in run.config.agency:
            timezone = ingest_timetable(run, agency, publication)
            for given in INPUTS:
                if getattr(agency, given.setting):
                    ingest_observations(run, agency, timezone, given, publication)


def match(run: Run) -> None:
    with _publishing(run, "match") as publication:
        for agency in run.config.agency:
            match_movement(run, agency, build_network(run, agency), publication)


def features(run: Run) -> None:
    with _publishing(run, "features") as publication:
        for agency in run.config.agency:
            cut_shingles(run, agency, publication)


@contextmanager
def _publishing(run: Run, stage: str) -> Iterator[Publication]:
    publication = Publication(run.lake, stage, run.home)
    try:
        yield publication
        publication.commit()
    finally:
        Staging.of(run).clear()
