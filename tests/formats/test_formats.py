"""Each archive is a simulated home as a release stored it. They are never written again."""

import json
import shutil
from pathlib import Path

import pytest

from bustr_jax.registry import Registry
from schemas.lake import FORMAT_VERSION, Lake
from schemas.run import Home
from schemas.tables import all_tables
from schemas.tables.shingles import SHINGLES


def answers(home, record):
    shingles = Lake(str(home.tables)).read(SHINGLES).sort_by("shingle_id").slice(0, 5)
    return Registry(home).load(record).predict(shingles).seconds.tolist()


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"v{request.param}.zip"), tmp_path)
    return Home(tmp_path), json.loads((tmp_path / "expected.json").read_text())


def test_every_stored_table_opens_whole(stored):
    home, expected = stored
    for name, held in expected["tables"].items():
        table = all_tables()[name]
        rows = Lake(str(home.tables)).read(table)
        assert len(rows) == held["rows"], name
        assert set(held["columns"]) <= set(rows.column_names), name
        assert not [c.name for c in table.columns if not c.optional and rows[c.name].null_count], name


@pytest.mark.slow
def test_every_stored_model_answers_as_it_did(stored):
    home, expected = stored
    registry = Registry(home)
    assert registry.in_use().name == "bustr_plus"
    for name, seconds in expected["answers"].items():
        (record,) = registry.records(name=name)
        assert answers(home, record) == pytest.approx(seconds, rel=1e-4), name
