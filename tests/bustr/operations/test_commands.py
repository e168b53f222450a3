from dataclasses import replace

import pytest

from bustr.operations.commands import compose_retry
from schemas.weeks import WeekRange
from tests.bustr.operations.homes import new_run

WEEKS = WeekRange("2024-W02", "2024-W11")


@pytest.mark.parametrize(
    ("stage", "until", "furthest", "options", "expected"),
    [
        ("ingest", None, "match", {}, "run --until match"),
        ("ingest", "report", "ingest", {}, "run"),
        ("match", "features", "report", {}, "run"),
        ("train", "train", "features", {}, "run --until train"),
        ("train", None, "features", {}, "run"),
        ("report", None, "report", {}, "report"),
        ("wait", None, "report", {}, "wait && run"),
        (
            "match",
            None,
            "report",
            {"weeks": WEEKS},
            f"run --until match --weeks {WEEKS} && run --weeks 2024-W11",
        ),
        (
            "match",
            None,
            "match",
            {"weeks": WEEKS, "force": True},
            f"run --until match --weeks {WEEKS} --force --keep-rows",
        ),
        ("train", None, "report", {"force": True}, "train --force && run"),
    ],
)
def test_the_command_after_a_failure_finishes_the_job(tmp_path, stage, until, furthest, options, expected):
    run = replace(new_run(tmp_path), **options)
    command = compose_retry(run, stage, until, furthest)
    assert (
        command.replace(f" --config {run.config_path} --home {run.home.root}", "").replace("bustr ", "")
        == expected
    )
