"""A standing Airflow: scheduler, DAG processor, triggerer and API server with its UI, all on 127.0.0.1."""

import json
import logging
import os
import secrets
import socket
import subprocess
import time
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import timedelta
from http.client import HTTPConnection, HTTPException
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock, Timeout

from bustr.operations.arrival import find_timezone
from bustr.operations.publish import publish_status
from bustr.operations.scheduler.installation import Installation, airflow_folder, dags_folder, to_variables
from schemas.errors import ConfigError, SetupError
from schemas.run import Run
from schemas.storage import write_atomically
from schemas.weeks import WeekRange, monday_of

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_USER = "admin"
_SERVICES = {
    "api-server": [],
    "dag-processor": [],
    # Their log servers can only listen on every address. The API server reads the same logs from disk.
    "scheduler": ["--skip-serve-logs"],
    "triggerer": ["--skip-serve-logs"],
}


def configure_standing_airflow(run: Run) -> Installation:
    """Build the settings of the Airflow that `bustr airflow start` runs."""
    settings = run.config.airflow
    options = {
        "database.sql_alchemy_conn": _choose_database(run),
        "core.default_timezone": settings.timezone or find_timezone(run, run.config.agency[0]),
        "core.parallelism": 2,  # each slot is a standing process, and a home has one writer at a time
        "core.plugins_folder": dags_folder() / "plugins",
        "core.execution_api_server_url": f"{_address(run)}/execution/",
        "core.auth_manager": "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager",
        "core.simple_auth_manager_all_admins": False,
        "core.simple_auth_manager_passwords_file": _passwords_path(run),
        "dag_processor.min_file_process_interval": 300,  # only a few of the config's settings shape a DAG
        "dag_processor.print_stats_interval": 0,
        "api.host": _LOOPBACK,
        "api.port": settings.port,
        "api.base_url": _address(run),
        "scheduler.scheduler_health_check_server_host": _LOOPBACK,
    }
    return Installation(run, to_variables(options))


def serve(run: Run) -> None:
    """Run Airflow's services until the user interrupts them, or one of them ends."""
    airflow = configure_standing_airflow(run)
    with ExitStack() as stack:
        _reserve_home_and_port(run, stack)
        log.info("Starting Airflow; its logs are %s", _log_path(run, "*"))
        airflow.migrate(_log_path(run, "migrate"))
        if not _passwords_path(run).exists():
            write_atomically(_passwords_path(run), json.dumps({_USER: secrets.token_urlsafe(15)}))
        _passwords_path(run).chmod(0o600)
        publish_status(run)
        services = {
            name: stack.enter_context(airflow.start([name, *options], _log_path(run, name)))
            for name, options in _SERVICES.items()
        }
        while not _is_healthy(run.config.airflow.port):
            _watch(run, services)
        log.info(
            "Airflow is at %s. Log in as %s; the password is in %s",
            _address(run),
            _USER,
            _passwords_path(run),
        )
        log.info(
            "DAGs start paused: switch on bustr_weekly and bustr_maintenance there. Ctrl-C stops Airflow"
        )
        while True:
            _watch(run, services)


def request_backfill(run: Run, weeks: WeekRange) -> None:
    """Ask the running scheduler for a run of each week.

    Airflow picks runs by the instant when their interval starts. A day's margin suits every time zone.
    """
    first, last = monday_of(weeks.first) - timedelta(days=1), monday_of(weeks.last) + timedelta(days=2)
    options = ["--dag-id=bustr_weekly", "--max-active-runs=1", "--reprocess-behavior=completed"]
    arguments = ["backfill", "create", f"--from-date={first}", f"--to-date={last}", *options]
    with configure_standing_airflow(run).start(arguments, _log_path(run, "backfill")) as process:
        if process.wait():
            raise SetupError(
                "Airflow refused the backfill",
                "It needs `bustr airflow start`, and no other backfill under way. "
                f"The end of {_log_path(run, 'backfill')} says more.",
            )


def _choose_database(run: Run) -> str:
    configured = run.config.airflow.database
    address = os.environ.get("BUSTR_AIRFLOW_DATABASE") or (configured and configured.get_secret_value())
    if not address:
        return f"sqlite:///{airflow_folder(run.home) / 'airflow.db'}"
    scheme, _, rest = address.partition("://")
    if scheme not in ("postgres", "postgresql", "postgresql+psycopg2"):
        raise ConfigError(
            "airflow.database is not a PostgreSQL address", "Write postgresql://USER@HOST/NAME."
        )
    if not (find_spec("psycopg2") and find_spec("asyncpg")):
        raise SetupError("PostgreSQL's drivers are not installed", "pip install 'bustr[postgres]'.")
    return f"postgresql+psycopg2://{rest}"


def _reserve_home_and_port(run: Run, stack: ExitStack) -> None:
    try:
        stack.enter_context(FileLock(airflow_folder(run.home) / "services.lock", blocking=False))
    except Timeout:
        raise SetupError(f"{run.home.root}: Airflow is already running", f"Open {_address(run)}.") from None
    try:
        socket.create_server((_LOOPBACK, run.config.airflow.port)).close()
    except OSError as error:
        raise SetupError(
            f"Port {run.config.airflow.port} cannot be used: {os.strerror(error.errno or 0)}",
            "Choose another as `port` under [airflow].",
        ) from error


def _watch(run: Run, services: Mapping[str, subprocess.Popen[bytes]]) -> None:
    time.sleep(2)
    for name, process in services.items():
        if process.poll() is not None:
            raise SetupError(f"Airflow's {name} has stopped", f"The end of {_log_path(run, name)} says why.")


def _is_healthy(port: int) -> bool:
    connection = HTTPConnection(_LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", "/api/v2/monitor/health")
        health = json.load(connection.getresponse())
    except (OSError, HTTPException, ValueError):
        return False
    finally:
        connection.close()
    return all(health[part]["status"] == "healthy" for part in ("scheduler", "dag_processor"))


def _address(run: Run) -> str:
    return f"http://{_LOOPBACK}:{run.config.airflow.port}"


def _passwords_path(run: Run) -> Path:
    return airflow_folder(run.home) / "passwords.json"


def _log_path(run: Run, service: str) -> Path:
    return run.home.logs / f"airflow-{service}.log"
