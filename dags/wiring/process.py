"""Run `bustr` as a child process, which frees Spark's and JAX's memory and keeps both out of Airflow."""

import logging
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from tempfile import TemporaryFile

from bustr.operations.scheduler.once import PROGRESS_VARIABLE

log = logging.getLogger(__name__)

_ERROR_PREFIX = "error: "


@dataclass(frozen=True)
class CommandResult:
    """How a command ended. `cause` is its error message, for when the exit code is not 0."""

    exit_code: int
    cause: str


class Command:
    """One `bustr` command line, to run in a process group of its own."""

    def __init__(self, arguments: Sequence[str]) -> None:
        # -P keeps a folder called `jobs` or `schemas` in the working directory from shadowing ours.
        self._arguments = [sys.executable, "-P", "-m", "bustr", *arguments]
        self._process: subprocess.Popen[str] | None = None

    def run(self) -> CommandResult:
        """Run the command to its end, logging its output.

        However this returns or raises, a timeout included, the process and all that it started end too.
        """
        log.info("Running %s", self._arguments)
        with (
            TemporaryFile("w+") as printed,
            subprocess.Popen(
                self._arguments,
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=subprocess.PIPE,
                text=True,
                errors="replace",
                start_new_session=True,
            ) as self._process,
        ):
            try:
                cause = _relay(self._process)
                exit_code = self._process.wait()
            finally:
                self.kill()
            printed.seek(0)
            for line in printed:
                log.info("%s", line.rstrip())
        return CommandResult(exit_code, cause or f"bustr ended with exit code {exit_code}")

    def kill(self) -> None:
        """Kill the command and all that it started. Every stage is safe to kill at any moment."""
        if self._process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)


def _relay(process: subprocess.Popen[str]) -> str:
    """Copy progress to the task's log and to the terminal of `bustr airflow run`. Returns any error."""
    terminal = os.environ.get(PROGRESS_VARIABLE)
    error = ""
    for line in process.stderr or ():
        log.info("%s", line.rstrip())
        if error or line.startswith(_ERROR_PREFIX):
            error += line
        elif terminal:
            with suppress(OSError):
                os.write(int(terminal), line.encode())
    return error.removeprefix(_ERROR_PREFIX).strip()
