"""Freeze a small home for a new format version: `python -m tests.formats.freeze tests/formats/v2.zip`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

from bustr.operations.runner import run_stages
from bustr.pipeline import STAGES
from bustr_jax.registry import Registry
from bustr_transit.simulator.city import simulate
from schemas.config import load_config
from schemas.run import Home, Run
from schemas.tables import all_tables
from tests.formats.test_formats import answers

SETTINGS = """
[split]
train = "2024-02-26"
validation = "2024-02-27"
test = "2024-02-28"
[shingles]
start_spacing_s = 240
[training]
bustr.steps = 60
bustr_plus = {steps = 60, hidden_size = 8, embedding_size = 2}
deeptte = {steps = 20, filters = 4, lstm_size = 4}
lightgbm = {max_trees = 5, min_leaf_rows = 5}
"""


def freeze(scratch, archive):
    city, home = scratch / "city", Home(scratch / "home")
    simulate(city, weeks=1)
    for folder in ("avl", "traffic"):
        for number, day in enumerate(sorted((city / folder).iterdir())):
            pd.read_csv(day, dtype=str).head(350).to_csv(day, index=False) if number < 3 else day.unlink()
    config = city / "bustr.toml"
    config.write_text(
        'models = ["bustr", "bustr_plus", "deeptte", "lightgbm"]\n' + config.read_text() + SETTINGS
    )
    run = Run(load_config(config), home)
    run_stages(run, STAGES[:-1])
    registry = Registry(home)
    registry.promote_by_hand(registry.records(name="bustr_plus")[0])

    stored = [table for table in all_tables().values() if run.lake.open(table)]
    expected = {
        "tables": {t.name: {"columns": t.names, "rows": len(run.lake.read(t))} for t in stored},
        "answers": {record.name: answers(home, record) for record in registry.records()},
    }
    (home.root / "expected.json").write_text(json.dumps(expected))
    shutil.rmtree(home.logs)
    for record in [*home.root.rglob("*.json"), *home.root.rglob("*.txt")]:
        record.write_text(record.read_text().replace(str(scratch), "/data"))
    shutil.make_archive(str(archive.with_suffix("")), "zip", home.root)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        freeze(Path(folder).resolve(), Path(sys.argv[1]))
