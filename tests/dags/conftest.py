import runpy
from types import SimpleNamespace

import pytest

from bustr.operations.scheduler.installation import dags_folder

CONFIG = '[[agency]]\nid = "town"\ngtfs = "gtfs"\navl = "avl"\n'


@pytest.fixture(scope="session")
def airflow_home(tmp_path_factory):
    return tmp_path_factory.mktemp("airflow")


@pytest.fixture
def load_dag(airflow_home, tmp_path, monkeypatch):
    """Parses a DAG's file as Airflow would, with these settings before and after the config's agency."""

    def load(name, top="", sections=""):
        (tmp_path / "bustr.toml").write_text(f"{top}\n{CONFIG}\n{sections}")
        return runpy.run_path(str(dags_folder() / f"{name}.py"))[f"bustr_{name}"]

    monkeypatch.setenv("AIRFLOW_HOME", str(airflow_home))
    monkeypatch.setenv("BUSTR_CONFIG", str(tmp_path / "bustr.toml"))
    monkeypatch.setenv("BUSTR_HOME", str(tmp_path / "home"))
    return load


@pytest.fixture
def command_of():
    """A task's command line, less its --config and --home."""

    def plan(dag, task_id, context=None, **params):
        first_try = {"params": dag.params.dump() | params, "ti": SimpleNamespace(try_number=1)}
        arguments = dag.get_task(task_id).plan(first_try | (context or {}))
        return " ".join(word for word in arguments if not word.startswith(("--config=", "--home=")))

    return plan
