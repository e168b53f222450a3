import json
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from bustr import ask
from bustr.cli import ask as command
from bustr_jax.models.per_pattern import stages
from schemas.errors import ConfigError, NotEnoughDataError
from tests.bustr_jax.models.per_pattern.crossroads import fill, run_in

pytestmark = pytest.mark.slow

# The day's 25th bus left at noon, and is between stops 2 and 3.
NOW = datetime(2024, 1, 5, 12, 7, tzinfo=UTC)
RIDES = [ask.Ride("east", "east0", "east4"), ask.Ride("north", "north4", "north8")]
QUESTIONS = {
    "convlstm": lambda run, at: ask.link_times(run, "east", at),
    "pcf": lambda run, at: ask.journey(run, RIDES, at),
    "delay_lstm": lambda run, at: ask.delays(run, "east", at),
    "helix": lambda run, at: ask.arrivals(run, "east", at) + ask.arrivals(run, "north", at),
}


@pytest.fixture(scope="module")
def without_future(tmp_path_factory):
    run = run_in(tmp_path_factory.mktemp("without_future"))
    fill(run, known_by=NOW)
    stages.train(run)
    return run


@pytest.mark.parametrize("model", QUESTIONS)
def test_neither_training_nor_an_answer_uses_the_future(evaluated, without_future, model):
    question, later = QUESTIONS[model], NOW + timedelta(minutes=13)
    assert question(without_future, NOW) == question(evaluated, NOW)
    assert question(without_future, later) != question(evaluated, later)


def test_link_times_cover_every_link_from_the_present_step_on(evaluated):
    answers = ask.link_times(evaluated, "east", NOW)
    assert [f"{answer.step_start:%H:%M}" for answer in answers] == ["12:00"] * 8 + ["12:15"] * 8
    assert (answers[7].from_stop_id, answers[7].to_stop_id) == ("east7", "east8")


def test_delays_and_arrivals_are_for_the_stops_ahead_of_the_bus_under_way(evaluated):
    delays, arrivals = ask.delays(evaluated, "east", NOW), ask.arrivals(evaluated, "east", NOW)
    assert [(delay.vehicle_id, delay.stop_id) for delay in delays] == [("bus24", "east3"), ("bus24", "east4")]
    assert [arrival.stop_id for arrival in arrivals] == [f"east{stop}" for stop in range(3, 9)]
    by_delay = delays[0].schedule_arrival_time + timedelta(seconds=delays[0].delay_s)
    assert abs(by_delay - arrivals[0].arrival_time) < timedelta(seconds=60)


@pytest.mark.parametrize(
    ("question", "error", "message"),
    [
        (lambda run: ask.delays(run, "rare", NOW), ConfigError, "those that have one are east, north"),
        (
            lambda run: ask.journey(run, [ask.Ride("east", "east4", "east0")], NOW),
            ConfigError,
            "stops at east0",
        ),
        (
            lambda run: ask.journey(run, RIDES, NOW.replace(hour=2)),
            NotEnoughDataError,
            "within an hour of 02:07",
        ),
        (lambda run: ask.arrivals(run, "east", NOW.replace(year=2030)), NotEnoughDataError, "under way"),
        (lambda run: ask.delays(run, "east", NOW.replace(year=2030)), NotEnoughDataError, "under way"),
        (lambda run: ask.delays(run_in(run.home.root / "new"), "east", NOW), NotEnoughDataError, "--models"),
    ],
)
def test_a_question_with_no_answer_says_why(evaluated, question, error, message):
    with pytest.raises(error, match=message):
        question(evaluated)


def test_the_command_prints_a_table_or_json(evaluated, tmp_path):
    (config := tmp_path / "bustr.toml").write_text('[[agency]]\nid = "town"\ngtfs = "gtfs"\n')

    def printed(*words):
        options = ["--at", "2024-01-05T12:07", "--config", config, "--home", evaluated.home.root]
        return CliRunner().invoke(command.app, [*words, *map(str, options)], catch_exceptions=False).stdout

    header, first, *_ = printed("arrivals", "east").splitlines()
    assert header.split() == ["pattern", "vehicle_id", "stop_id", "arrival_time"]
    assert "bus24" in first
    answer = json.loads(printed("journey", *RIDES[0], *RIDES[1], "--json"))
    assert answer["total_s"] == ask.journey(evaluated, RIDES, NOW).total_s
