import json

import pytest

from bustr_jax.registry import Registry, load_promoted
from schemas.errors import ConfigError, FormatError, InputError, NotEnoughDataError
from schemas.records import ModelRecord
from schemas.run import Home
from tests.bustr_jax.village import make_run, split_for, store_model


@pytest.fixture
def registry(tmp_path):
    return Registry(Home(tmp_path))


def test_rollbacks_go_back_one_model_at_a_time(registry):
    first, second, third = (store_model(registry, f"2024-W0{week}") for week in (3, 4, 5))
    for seen, record in enumerate((first, second, third)):
        assert registry.promote(record, seen)
    assert [registry.roll_back(), registry.roll_back(), registry.in_use()] == [second, first, first]
    with pytest.raises(ConfigError, match="no earlier travel_time model"):
        registry.roll_back()


def test_a_promotion_gives_way_to_a_switch_made_while_it_was_judged(registry):
    chosen, candidate = store_model(registry, "2024-W03"), store_model(registry, "2024-W04")
    registry.promote_by_hand(chosen)
    assert not registry.promote(candidate, switches_seen=0)
    assert registry.in_use() == chosen


def test_a_save_that_fails_leaves_the_stored_model_whole(registry):
    stored = store_model(registry, "2024-W03")

    def fill_the_disk(folder):
        (folder / "weights").write_text("half")
        raise OSError

    with pytest.raises(OSError):
        registry.store(stored, fill_the_disk)
    assert (registry.files(registry.get(stored.id)) / "weights").read_text() == "2024-W03"
    again = store_model(registry, "2024-W03")
    assert list(registry.home.models.rglob("weights")) == [registry.files(again) / "weights"]


def test_each_task_has_its_own_model_in_use(registry):
    registry.promote_by_hand(store_model(registry, "2024-W03", "helix", task="arrival"))
    assert registry.in_use("arrival").name == "helix"
    with pytest.raises(NotEnoughDataError, match="no model is in use"):
        load_promoted(registry.home)


def test_a_week_stands_for_its_run_only_if_it_has_one(registry):
    stored = store_model(registry, "2024-W03")
    store_model(registry, "2024-W04")
    assert registry.get("2024-W03/bustr") == stored
    for unclear, message in {"2024/bustr": "fits 2 models", "../*": "no model", "bustr": "no model"}.items():
        with pytest.raises(ConfigError, match=message):
            registry.get(unclear)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [(json.dumps({"format_version": 2}), FormatError, "has format 2"), ('{"run', InputError, "damaged")],
)
def test_a_record_that_cannot_be_read_is_refused_by_name(registry, text, error, message):
    stored = store_model(registry, "2024-W03")
    (registry.files(stored).parent / "record.json").write_text(text)
    with pytest.raises(error, match=f"record.json: .*{message}"):
        registry.get(stored.id)


def test_a_record_keeps_the_settings_but_not_the_secrets(tmp_path):
    run = make_run(tmp_path, seed=7, spark={"conf": {"spark.hadoop.fs.s3a.secret.key": "hush"}})
    record = ModelRecord.of(run, split_for("2024-W03"), run.lake, name="bustr")
    assert record.seed == record.config["seed"] == 7
    assert "hush" not in record.model_dump_json()
