"""Small homes, written by hand."""

from contextlib import nullcontext, suppress
from dataclasses import replace

from bustr.cli.options import make_run
from bustr.operations.attempts import attempt
from bustr_jax.registry import Registry
from schemas.records import ModelRecord
from schemas.tables.audit import BUILDS, FUNNEL
from schemas.weeks import DateRange, WeekRange, days_of

_TABLES = {"ingest": "pings", "match": "trajectories", "features": "shingles"}


def new_run(folder, sections=""):
    (folder / "bustr.toml").write_text(f'[[agency]]\nid = "town"\ngtfs = "gtfs"\navl = "avl"\n{sections}')
    return make_run(folder / "bustr.toml", folder / "home")


def try_stage(run, stage, weeks=None, error=None, models=("bustr",)):
    config = run.config.model_copy(update={"models": models})
    chosen = replace(run, config=config, weeks=weeks and WeekRange.parse(weeks))
    with suppress(type(error)) if error else nullcontext(), attempt(chosen, stage):
        if error:
            raise error


def build(run, stage, week, fingerprint="abc", **outcomes):
    labels = {"agency_id": "town", "week": week, "stage": stage}
    scope = {name: [value] for name, value in labels.items()}
    days = BUILDS.build(
        **labels, service_date=days_of(week), table_name=_TABLES[stage], fingerprint=fingerprint
    )
    run.lake.replace(BUILDS, days, scope)
    if outcomes:
        counts = FUNNEL.build(**labels, input="pings", outcome=list(outcomes), rows=list(outcomes.values()))
        run.lake.replace(FUNNEL, counts, scope)


def provenance(week, table_versions=None):
    days = DateRange.of_weeks(WeekRange(week, week))
    split = {"train": days, "validation": days, "test": days}
    return {"run_id": f"{week}-0a", **split, "table_versions": table_versions or {}, "config": {}, "seed": 0}


def store_model(run, week, table_versions=None):
    record = ModelRecord(**provenance(week, table_versions), name="bustr", figures={"test_mape": 14.25})
    return Registry(run.home).store(record, lambda folder: (folder / "weights").write_text(week))
