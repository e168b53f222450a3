"""What shapes a DAG as it is parsed: the config that BUSTR_CONFIG names, and the parameters."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

from airflow.configuration import conf
from airflow.sdk import Param

from bustr.commands.options import DEFAULT_CONFIG, DEFAULT_HOME
from schemas.config import load_config
from schemas.config.operations import Airflow
from schemas.errors import ConfigError


def airflow_settings() -> Airflow:
    """A broken config must not make the DAGs vanish: they stay, and their first task fails with the cause."""
    try:
        return load_config(_location("BUSTR_CONFIG", DEFAULT_CONFIG)).airflow
    except ConfigError:
        return Airflow()


def timezone_of(settings: Airflow) -> str:
    named = settings.timezone or conf.get("core", "default_timezone")
    return "UTC" if named in ("utc", "system") else named


def place_params() -> dict[str, Param]:
    config, home = _location("BUSTR_CONFIG", DEFAULT_CONFIG), _location("BUSTR_HOME", DEFAULT_HOME)
    return {
        "config": Param(str(config), type="string", minLength=1, description="The TOML config."),
        "home": Param(str(home), type="string", minLength=1, description="Holds tables, models and reports."),
    }


def task_defaults(settings: Airflow) -> dict[str, Any]:
    return {
        "owner": "bustr",
        "retries": settings.retries,
        "execution_timeout": timedelta(hours=settings.timeout_hours),
    }


def _location(variable: str, default: Path) -> Path:
    return Path(os.environ.get(variable) or default).expanduser().resolve()
