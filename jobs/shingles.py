"""Cut matched trajectories into training examples, with the speeds and weather known at their start."""

import logging

import pyarrow.compute as pc

from bustr_transit.features.builder import INPUTS
from expectations.gate import Publication
from jobs.builds import Fingerprints, around, building, built, stale_weeks
from jobs.frames import add_harvest
from jobs.funnel import total_funnel
from jobs.health import check_shingles
from jobs.session import spark_session
from jobs.staging import Staging
from jobs.tasks import harvest_each, task_count
from jobs.workers import ShingleWork
from schemas.config.agency import Agency
from schemas.ids import content_id
from schemas.run import Run
from schemas.table import Table
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS, TRAJECTORIES
from schemas.tables.observations import ROAD_LINKS, ROAD_PROFILES, ROAD_SPEEDS, WEATHER
from schemas.tables.shingles import SHINGLE_DAYS, SHINGLES

log = logging.getLogger(__name__)

_REPORTS_PER_TASK = 1_000_000


def cut_shingles(run: Run, agency: Agency, publication: Publication) -> None:
    fingerprints = _fingerprints(run, agency)
    weeks = stale_weeks(run, agency.id, SHINGLES, fingerprints)
    if not weeks:
        log.info("  %s: up to date", SHINGLES.name)
        return

    lake = run.lake.pinned([TRAJECTORIES, MATCHED_PINGS, STOP_VISITS, *INPUTS])
    runs = lake.read(
        TRAJECTORIES,
        weeks,
        columns=["service_date", "feed_id", "reports"],
        where=pc.field("agency_id") == agency.id,
    )
    days = sorted(set(zip(runs["service_date"].to_pylist(), runs["feed_id"].to_pylist(), strict=True)))
    reports = runs["reports"].to_numpy().sum()
    spark = spark_session(run, reports)
    tasks = task_count(spark, reports, _REPORTS_PER_TASK)
    harvest = harvest_each(
        spark,
        days,
        ShingleWork(lake, agency.id, run.config),
        Staging.of(run),
        tasks,
    )

    summed = harvest.collect(SHINGLE_DAYS)
    check_shingles(run, agency, weeks, summed, publication)
    scope = {"week": weeks, "agency_id": [agency.id]}
    with building(publication, agency.id, SHINGLES, weeks, fingerprints):
        add_harvest(publication, SHINGLES, harvest, scope)
        publication.add(SHINGLE_DAYS, summed, scope)
        add_harvest(publication, REJECTED_ROWS, harvest, {**scope, "stage": ["features"]})
        publication.add(FUNNEL, total_funnel(harvest.collect(FUNNEL)), {**scope, "stage": ["features"]})


def _fingerprints(run: Run, agency: Agency) -> Fingerprints:
    movement, weather, traffic = (built(run.lake, agency.id, t) for t in (TRAJECTORIES, WEATHER, ROAD_SPEEDS))
    settings = run.config.model_dump_json(include={"shingles", "speeds"})
    roads = [_digest(run, agency, table) for table in (ROAD_LINKS, ROAD_PROFILES)]
    history_days = run.config.speeds.history_days
    return {
        day: content_id(
            around(movement, day, history_days), around(weather, day), around(traffic, day), roads, settings
        )
        for day in movement
    }


def _digest(run: Run, agency: Agency, undated: Table) -> str:
    rows = run.lake.read(undated, where=pc.field("agency_id") == agency.id)
    return content_id(rows.sort_by([(name, "ascending") for name in undated.key]).to_pydict())
