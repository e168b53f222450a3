import errno

from bustr.operations.attempts import describe_failure, read_attempts
from tests.bustr.operations.homes import new_run, try_stage


class WorkerError(Exception):
    """Like Spark's: it quotes a worker's trace, and only while the JVM lives."""

    is_readable = True

    def __str__(self):
        assert self.is_readable
        return "From the worker:\nTraceback (most recent call last):\n  File 'a.py'\nKeyError: 'stop_id'\n"


def test_a_workers_cause_is_found_and_outlives_its_jvm(tmp_path):
    run, error = new_run(tmp_path), WorkerError()
    try_stage(run, "match", error=error)
    error.is_readable = False
    assert (
        describe_failure(error, run.home).cause
        == read_attempts(run.home)[0].failure.cause
        == "KeyError: 'stop_id'"
    )


def test_a_full_disk_is_named_and_may_pass(tmp_path):
    run = new_run(tmp_path)
    try_stage(run, "ingest", error=OSError(errno.ENOSPC, "No space left on device"))
    failure = read_attempts(run.home)[0].failure
    assert (failure.code, failure.may_pass) == ("disk-full", True)


def test_a_torn_record_does_not_hide_the_others(tmp_path):
    run = new_run(tmp_path)
    try_stage(run, "ingest")
    (run.home.logs / "attempts/0.json").write_text("")
    assert [found.state for found in read_attempts(run.home)] == ["done"]
