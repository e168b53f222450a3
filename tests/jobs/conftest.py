import shutil
from dataclasses import replace

import pytest

from bustr_transit.simulator.city import simulate
from jobs.features import build_features
from jobs.ingest import ingest
from jobs.match import match
from jobs.spark.session import stop_spark
from schemas.config import load_config
from schemas.run import Home, Run


def run_in(folder, **options):
    return Run(load_config(folder / "city" / "bustr.toml"), Home(folder / "home"), **options)


def build(run):
    for stage in (ingest, match, build_features):
        stage(run)
    return run


def rows_of(run, table, weeks=None, without=()):
    rows = run.lake.read(table, weeks).drop_columns(list(without))
    flat = [field.name for field in rows.schema if field.type.num_fields == 0]
    return rows.sort_by([(name, "ascending") for name in flat])


@pytest.fixture(scope="package")
def built(tmp_path_factory):
    """Two simulated weeks, 2024-W09 and W10, taken through Spark. Tests do not change it."""
    folder = tmp_path_factory.mktemp("built")
    simulate(folder / "city", weeks=2)
    yield build(run_in(folder))
    stop_spark()


@pytest.fixture
def copied(built, tmp_path):
    """The same city and home, to change at will."""
    shutil.copytree(built.home.root.parent, tmp_path, dirs_exist_ok=True)
    return run_in(tmp_path)


@pytest.fixture
def fresh(copied):
    """The same city with an empty home."""
    return replace(copied, home=Home(copied.home.root.with_name("empty")))
