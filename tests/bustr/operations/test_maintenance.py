import os

import pyarrow.compute as pc
import pytest
from deltalake import write_deltalake

from bustr.operations.attempts import read_attempts
from bustr.operations.maintenance import maintain_home
from bustr_jax.registry import Registry
from schemas.errors import InputError
from schemas.lake import Lake
from schemas.tables.results import PREDICTIONS
from tests.bustr.operations.homes import new_run, store_model, try_stage

STRICT = "[retention]\nhistory_days = 0\nmodel_weeks = 1\n"
WEEKS = ["2024-W01", "2024-W02", "2024-W03", "2024-W04", "2024-W05"]


def rows(week, value):
    return PREDICTIONS.build(run_id="r", week=week, model="m", shingle_id=str(value), predicted_s=value)


def values(lake):
    return sorted(lake.read(PREDICTIONS)["predicted_s"].to_pylist())


def as_used_by(run, model):
    return values(Lake(run.lake.root, versions=model.table_versions))


def rewrite_and_train(run):
    """Model n is trained on a version of the table that holds only the value n."""
    for value, week in enumerate(WEEKS):
        run.lake.replace(PREDICTIONS, rows(WEEKS[0], value), {})
        yield store_model(run, week, dict(run.lake.pinned([PREDICTIONS]).versions))
    run.lake.replace(PREDICTIONS, rows(WEEKS[0], 99), {})


def contents(run):
    return {
        path: path.read_bytes()
        for path in run.home.root.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def test_the_newest_model_the_one_in_use_and_its_fallback_keep_their_data(tmp_path):
    run = new_run(tmp_path, STRICT)
    models, registry = list(rewrite_and_train(run)), Registry(run.home)
    for model in models[:3]:
        registry.promote_by_hand(model)

    assert "predictions: 2 unused files removed" in maintain_home(run)
    assert maintain_home(run) == []

    assert [record.week for record in registry.records()] == ["2024-W02", "2024-W03", "2024-W05"]
    assert [as_used_by(run, models[at]) for at in (1, 2, 4)] == [[1], [2], [4]]
    assert values(run.lake) == [99]
    assert len(list(run.home.tables.glob("predictions/week=*/*.parquet"))) == 4
    assert registry.roll_back().week == "2024-W02"


def test_a_kept_version_outlives_deltas_own_expiry_of_logs_and_tombstones(tmp_path):
    run = new_run(tmp_path, STRICT)
    newest = list(rewrite_and_train(run))[-1]
    brief = {f"delta.{name}RetentionDuration": "interval 0 seconds" for name in ("log", "deletedFile")}
    maintain_home(run)
    run.lake.open(PREDICTIONS).alter.set_table_properties(brief | {"delta.checkpointInterval": "1"})
    for value in (100, 101):
        run.lake.replace(PREDICTIONS, rows(WEEKS[0], value), {})
    maintain_home(run)
    assert as_used_by(run, newest) == [4]


def test_recent_versions_stay_by_default(tmp_path):
    run = new_run(tmp_path, "[retention]\nmodel_weeks = 1")
    oldest = next(iter(list(rewrite_and_train(run))))
    maintain_home(run)
    assert as_used_by(run, oldest) == [0]


def test_small_files_are_merged_and_only_old_weeks_dropped(tmp_path):
    run = new_run(tmp_path, STRICT + "detail_weeks = 2")
    run.lake.create(PREDICTIONS)
    for value, week in enumerate([WEEKS[0], WEEKS[1], WEEKS[2], WEEKS[2], WEEKS[2]]):
        write_deltalake(run.lake.uri(PREDICTIONS), rows(week, value), mode="append")
    maintain_home(run)
    assert values(run.lake) == [1, 2, 3, 4]
    assert len(run.lake.read(PREDICTIONS, where=pc.field("shingle_id") == "3")) == 1
    assert len(list(run.home.tables.glob("predictions/week=*/*.parquet"))) == 2


def test_a_dry_run_changes_nothing(tmp_path):
    run = new_run(tmp_path, STRICT + "detail_weeks = 1")
    list(rewrite_and_train(run))
    run.lake.replace(PREDICTIONS, rows(WEEKS[1], 7), {"week": [WEEKS[1]]})
    before = contents(run)
    assert "model 2024-W01-0a/bustr: retired" in maintain_home(run, dry_run=True)
    assert contents(run) == before


def test_a_record_that_cannot_be_read_stops_everything(tmp_path):
    run = new_run(tmp_path, STRICT)
    models = list(rewrite_and_train(run))
    (run.home.models / models[-1].id / "record.json").write_text("{")
    with pytest.raises(InputError):
        maintain_home(run)
    assert [as_used_by(run, model) for model in models] == [[0], [1], [2], [3], [4]]


def test_old_logs_go_and_new_ones_stay(tmp_path):
    run = new_run(tmp_path)
    try_stage(run, "ingest")
    logs = run.home.root / "airflow/logs"
    logs.mkdir(parents=True)
    for name in ("old.log", "new.log"):
        (logs / name).touch()
    os.utime(logs / "old.log", (0, 0))
    maintain_home(run)
    assert [path.name for path in logs.iterdir()] == ["new.log"]
    assert [found.stage for found in read_attempts(run.home)] == ["ingest", "maintain"]


def test_a_huge_log_keeps_its_end_and_its_writer(tmp_path):
    run = new_run(tmp_path)
    run.home.logs.mkdir(parents=True)
    path = run.home.logs / "airflow-scheduler.log"
    with path.open("ab", buffering=0) as service:
        service.write(b"x" * 21_000_000 + b"before ")
        maintain_home(run)
        service.write(b"after")
    assert path.read_bytes().endswith(b"xbefore after")
    assert path.stat().st_size == 10_000_005


def test_history_outlives_a_checkpoint_that_forgets_when_files_were_removed(tmp_path):
    run = new_run(tmp_path, "[retention]\nhistory_days = 30")
    run.lake.replace(PREDICTIONS, rows(WEEKS[0], 1), {})
    replaced = run.lake.pinned([PREDICTIONS])
    os.utime(replaced.dataset(PREDICTIONS).files[0], (0, 0))  # written long ago, and replaced just now
    brief = {"delta.deletedFileRetentionDuration": "interval 0 seconds"}  # as if a week had passed since
    run.lake.open(PREDICTIONS).alter.set_table_properties(brief)
    run.lake.replace(PREDICTIONS, rows(WEEKS[0], 2), {})
    run.lake.open(PREDICTIONS).create_checkpoint()
    maintain_home(run)
    assert values(replaced) == [1]
    properties = run.lake.open(PREDICTIONS).metadata().configuration
    assert properties["delta.deletedFileRetentionDuration"] == "interval 720 hours"
