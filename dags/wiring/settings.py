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


def parsed_config() -> Config:
    """A broken config must not make the DAGs vanish: they stay, and their first task fails with the cause."""
    try:
        return load_config(_location("BUSTR_CONFIG", DEFAULT_CONFIG))
    except ConfigError:
        return Config.model_construct(agency=())


def timezone_of(settings: Airflow) -> str:
    named = settings.timezone or conf.get("core", "default_timezone")
    return "UTC" if named in ("utc", "system") else named


def default_home() -> Home:
    return Home(_location("BUSTR_HOME", DEFAULT_HOME))


def place_params() -> dict[str, Param]:
    config, home = _location("BUSTR_CONFIG", DEFAULT_CONFIG), default_home().root
    return {
        "config": Param(str(config), type="string", minLength=1, description="The TOML config."),
        "home": Param(str(home), type="string", minLength=1, description="Holds tables, models and reports."),
    }


def weeks_param(description: str) -> Param:
    week = r"\d{4}-W\d{2}"
    pattern = rf"^({EVERY_WEEK}|{week}(\.\.{week})?)?$"
    return Param(None, type=["null", "string"], pattern=pattern, description=description)


def task_defaults(settings: Airflow) -> dict[str, Any]:
    return {
        "owner": "bustr",
        "retries": settings.retries,
        "execution_timeout": timedelta(hours=settings.timeout_hours),
    }


def _location(variable: str, default: Path) -> Path:
    return Path(os.environ.get(variable) or default).expanduser().resolve()
