import logging
import sys

import psutil
import pytest

from dags.wiring.process import Command, CommandResult


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a program of the test's own where `python -m bustr` finds it."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return lambda source: (tmp_path / "bustr.py").write_text(f"import subprocess, sys, time\n{source}")


def test_the_cause_is_the_error_with_its_samples_and_arguments_stay_text(program):
    program("print('working\\nerror:', sys.argv[1], '\\n  a row', file=sys.stderr); sys.exit(3)")
    assert Command(["a b; $HOME"]).run() == CommandResult(3, "a b; $HOME \n  a row")


def test_a_timeout_ends_the_commands_children_too(program, caplog):
    sleeper = [sys.executable, "-c", "import time; time.sleep(60)"]
    program(f"print(subprocess.Popen({sleeper}).pid, file=sys.stderr, flush=True); time.sleep(60)")
    children = []

    def time_out_once_started(record):
        if record.getMessage().isdigit():
            children.append(psutil.Process(int(record.getMessage())))
            raise TimeoutError
        return True

    caplog.set_level(logging.INFO, "dags.wiring.process")
    caplog.handler.addFilter(time_out_once_started)
    try:
        with pytest.raises(TimeoutError):
            Command([]).run()
    finally:
        caplog.handler.removeFilter(time_out_once_started)
    psutil.wait_procs(children, timeout=1)
    assert not children[0].is_running() or children[0].status() == psutil.STATUS_ZOMBIE
