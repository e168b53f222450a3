"""What shapes a DAG as it is parsed: the config that BUSTR_CONFIG names, and the parameters."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

from airflow.configuration import conf
from airflow.sdk import Param

from bustr.cli.options import DEFAULT_CONFIG, DEFAULT_HOME
from schemas.config import Config, load_config
from schemas.config.operations import Airflow
from schemas.errors import ConfigError
from schemas.run import Home

EVERY_WEEK = "all"


def load_dag_config() -> Config:
    """Load the config that shapes the DAGs, or the defaults if it is broken.

    A broken config must not make the DAGs vanish: they stay, and their first task fails with the cause.
    """
    try:
        return load_config(_read_path_variable("BUSTR_CONFIG", DEFAULT_CONFIG))
    except ConfigError:
        return Config.model_construct(agency=())


def choose_timezone(settings: Airflow) -> str:
    """Choose the schedule's time zone: the config's, else Airflow's own."""
    named = settings.timezone or conf.get("core", "default_timezone")
    return "UTC" if named in ("utc", "system") else named


def find_default_home() -> Home:
    """Find the home that BUSTR_HOME names, or else the usual one."""
    return Home(_read_path_variable("BUSTR_HOME", DEFAULT_HOME))


def build_path_params() -> dict[str, Param]:
    """Build the `config` and `home` parameters that every DAG has."""
    config, home = _read_path_variable("BUSTR_CONFIG", DEFAULT_CONFIG), find_default_home().root
    return {
        "config": Param(str(config), type="string", minLength=1, description="The TOML config."),
        "home": Param(str(home), type="string", minLength=1, description="Holds tables, models and reports."),
    }


def build_weeks_param(description: str) -> Param:
    """Build a `weeks` parameter, which takes a week, a range of weeks, or `all`."""
    week = r"\d{4}-W\d{2}"
    pattern = rf"^({EVERY_WEEK}|{week}(\.\.{week})?)?$"
    return Param(None, type=["null", "string"], pattern=pattern, description=description)


def build_task_defaults(settings: Airflow) -> dict[str, Any]:
    """Build a DAG's `default_args` from `[airflow]`."""
    return {
        "owner": "bustr",
        "retries": settings.retries,
        "execution_timeout": timedelta(hours=settings.timeout_hours),
    }


def _read_path_variable(variable: str, default: Path) -> Path:
    return Path(os.environ.get(variable) or default).expanduser().resolve()
