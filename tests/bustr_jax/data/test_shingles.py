from datetime import timedelta

import pytest

from bustr_jax.data.shingles import open_newest_split
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.tables.timetable import PATTERNS
from tests.bustr_jax.village import MONDAY, ROUTES, make_run, store_shingles, week_of_shingles

ROWS = [row for week in (1, 2, 3) for row in week_of_shingles(week, "abcd")]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    run = make_run(tmp_path_factory.mktemp("home"))
    store_shingles(run, ROWS[::-1] + week_of_shingles(1, agency="elsewhere"))
    named = PATTERNS.build(
        agency_id="village", pattern_id="village-b", route_id="b", route_name="Bay", stop_ids=[["1", "2"]]
    )
    run.lake.replace(PATTERNS, named, {})
    return run.home.root


def load(home, **split):
    shingles = open_newest_split(make_run(home, split=split))
    return shingles.read_train(), shingles.read_validation(), shingles.read_test()


def routes(rows):
    return "".join(sorted(set(rows["route_id"].to_pylist())))


def test_each_part_is_its_week_of_the_configs_agencies_in_id_order(home):
    for week, part in zip(("2024-W01", "2024-W02", "2024-W03"), load(home), strict=True):
        assert part["shingle_id"].to_pylist() == sorted(r["shingle_id"] for r in ROWS if r["week"] == week)


def test_named_days_cut_within_a_week(home):
    parts = load(home, train="2024-01-01..2024-01-02", validation="2024-01-03", test="2024-01-07..2024-01-08")
    days = [sorted({(day - MONDAY).days for day in part["service_date"].to_pylist()}) for part in parts]
    assert days == [[0, 1], [2], [6, 7]]


def test_the_cap_draws_the_same_rows_however_the_files_are_laid_out(home, tmp_path):
    store_shingles(make_run(tmp_path), ROWS)
    train, validation, test = load(home, max_train_rows=100, max_validation_rows=70)
    assert (len(train), len(validation), len(test)) == (100, 70, 336)
    assert train == load(tmp_path, max_train_rows=100)[0]
    assert train != load(home, max_train_rows=100, seed=1)[0]
    assert set(train["service_date"].to_pylist()) == {MONDAY + timedelta(day) for day in range(7)}


def test_shards_hold_every_training_shingle_once_and_none_is_over_the_cap(home):
    def shards(cap):
        run = make_run(home, split={"max_train_rows": cap})
        return open_newest_split(run).plan_shards()

    assert shards(336) is None
    parts = [shards(100).read(at)["shingle_id"].to_pylist() for at in range(shards(100).count)]
    assert [len(part) for part in parts] == [84] * 4
    assert sorted(name for part in parts for name in part) == load(home)[0]["shingle_id"].to_pylist()


@pytest.mark.parametrize(
    ("withheld", "left"),
    [
        ({"withhold_routes": ["a", "Bay"]}, "cd"),
        ({"withhold_routes": ["b"]}, "acd"),
        ({"withhold_areas": [ROUTES["c"]]}, "abd"),
        ({"withhold_routes": ["a"], "withhold_areas": [ROUTES["d"]]}, "bc"),
    ],
)
def test_what_is_withheld_is_only_tested_on(home, withheld, left):
    assert [routes(part) for part in load(home, **withheld)] == [left, left, "abcd"]


@pytest.mark.parametrize("setting", ["withhold_routes", "withhold_areas"])
def test_a_share_withholds_the_same_ones_from_training_and_validation(home, setting):
    train, validation, _ = load(home, **{setting: 0.5})
    assert len(routes(train)) == 2
    assert routes(validation) == routes(train)


@pytest.mark.parametrize(
    ("split", "error", "message"),
    [
        ({"withhold_routes": ["z"]}, ConfigError, "route 'z' has no shingles.*Bay"),
        ({"withhold_areas": [[20.0, 10.0]]}, ConfigError, r"passes near \[20.0, 10.0\]"),
        ({"withhold_routes": list("abcd")}, NotEnoughDataError, "Withhold less"),
        (
            {"train": "2024-01-01", "validation": "2024-01-02", "test": "2024-03-01"},
            NotEnoughDataError,
            "no test shingles of village on 2024-03-01. The lake has shingles from 2024-W01 to 2024-W03",
        ),
    ],
)
def test_a_split_that_cannot_be_filled_says_what_to_do(home, split, error, message):
    with pytest.raises(error, match=message):
        load(home, **split)
