"""An Airflow that lives in HOME/airflow, configured through its environment."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from schemas.errors import SetupError
from schemas.run import Home, Run

AIRFLOW = (sys.executable, "-P", "-m", "airflow")

# Long enough for Airflow to stop its tasks and record that it did.
_SHUTDOWN_S = 15


def dags_folder() -> Path:
    """Give the folder that holds the project's DAG files."""
    return Path(__file__).resolve().parents[3] / "dags"


def airflow_folder(home: Home) -> Path:
    """Give the folder in which a home's Airflow keeps its database, keys and logs."""
    return home.root / "airflow"


@dataclass(frozen=True)
class Installation:
    """One home's Airflow, in which commands can be started."""

    run: Run
    settings: Mapping[str, str]  # variables that decide where it runs, so the user's own do not count

    def __post_init__(self) -> None:
        if find_spec("airflow") is None:
            raise SetupError("Airflow is not installed", "Install it: pip install 'bustr[airflow]'.")
        self.run.home.logs.mkdir(parents=True, exist_ok=True)
        airflow_folder(self.run.home).mkdir(mode=0o700, exist_ok=True)  # it holds keys and the password

    @property
    def environment(self) -> dict[str, str]:
        """The environment variables that point Airflow at this home."""
        folder = airflow_folder(self.run.home)
        return {
            **os.environ,
            "BUSTR_CONFIG": str(self.run.config_path),
            "BUSTR_HOME": str(self.run.home.root),
            "AIRFLOW_HOME": str(folder),
            "AIRFLOW_CONFIG": str(folder / "airflow.cfg"),
            **to_variables(
                {
                    "core.dags_folder": dags_folder(),
                    "core.load_examples": False,
                    "core.executor": "LocalExecutor",
                    "core.hostname_callable": "socket.gethostname",  # the default asks a name server
                    "logging.base_log_folder": folder / "logs",
                    "logging.dag_processor_child_process_log_directory": folder / "logs" / "dag_processor",
                    "logging.colored_console_log": False,
                    "metrics.statsd_on": False,
                    "metrics.otel_on": False,
                    "traces.otel_on": False,
                }
            ),
            **self.settings,
        }

    @contextmanager
    def start(
        self, arguments: Sequence[str], log: Path, pass_fds: Sequence[int] = ()
    ) -> Iterator[subprocess.Popen[bytes]]:
        """Start an `airflow` command. It is stopped, with all that it started, when the block ends."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                [*AIRFLOW, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=self.environment,
                pass_fds=pass_fds,
                start_new_session=True,
            )
        try:
            yield process
        finally:
            _stop(process)

    def migrate(self, log: Path) -> None:
        """Create Airflow's database, or bring it up to the installed release."""
        with self.start(["db", "migrate"], log) as process:
            if process.wait():
                raise SetupError("Airflow could not set up its database", f"The end of {log} says why.")


def to_variables(options: Mapping[str, object]) -> dict[str, str]:
    """Turn Airflow's `section.key` options into environment variables."""
    return {f"AIRFLOW__{name.replace('.', '__').upper()}": str(value) for name, value in options.items()}


def _stop(process: subprocess.Popen[bytes]) -> None:
    import psutil

    if process.poll() is not None:
        return
    family = psutil.Process(process.pid).children(recursive=True)  # tasks have process groups of their own
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_SHUTDOWN_S)
    for member in (process, *family):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
