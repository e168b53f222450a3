import socket

import pytest

from bustr.cli.options import make_run
from bustr.operations.scheduler.services import configure_standing_airflow, serve
from schemas.errors import ConfigError, SetupError


@pytest.fixture
def run_with(tmp_path):
    def make(settings=""):
        agency = '[[agency]]\nid = "town"\ngtfs = "gtfs"'
        (tmp_path / "bustr.toml").write_text(f'{agency}\n[airflow]\ntimezone = "Asia/Colombo"\n{settings}')
        return make_run(tmp_path / "bustr.toml", tmp_path / "home")

    return make


def test_the_users_own_airflow_settings_neither_open_it_up_nor_lend_it_a_database(run_with, monkeypatch):
    monkeypatch.setenv("AIRFLOW__API__HOST", "0.0.0.0")
    monkeypatch.setenv("AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS", "True")
    monkeypatch.setenv("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN", "sqlite:///theirs.db")
    run = run_with()
    environment = configure_standing_airflow(run).environment
    assert environment["AIRFLOW__API__HOST"] == "127.0.0.1"
    assert environment["AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS"] == "False"
    assert (
        environment["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] == f"sqlite:///{run.home.root}/airflow/airflow.db"
    )


def test_another_kind_of_database_is_refused_without_quoting_its_password(run_with):
    with pytest.raises(ConfigError, match="PostgreSQL") as refusal:
        configure_standing_airflow(run_with('database = "mysql://me:hunter2@127.0.0.1/airflow"'))
    assert "hunter2" not in str(refusal.value)


def test_a_port_in_use_is_named_before_anything_starts(run_with):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(SetupError, match=f"Port {port}"):
            serve(run_with(f"port = {port}"))
