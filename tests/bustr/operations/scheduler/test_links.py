"""The ways from Airflow to bustr's pages, in a real browser against a real API server."""

import json
import socket
import time
from pathlib import Path

import pytest

from bustr.cli.options import make_run
from bustr.operations.publish import publish_status
from bustr.operations.scheduler.services import configure_standing_airflow

pytestmark = pytest.mark.slow


@pytest.fixture
def address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    settings = f'[[agency]]\nid = "town"\ngtfs = "gtfs"\n[airflow]\ntimezone = "UTC"\nport = {port}'
    (tmp_path / "bustr.toml").write_text(settings)
    run = make_run(tmp_path / "bustr.toml", tmp_path / "home")
    airflow = configure_standing_airflow(run)
    airflow.migrate(tmp_path / "migrate.log")
    passwords = Path(airflow.environment["AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE"])
    passwords.write_text(json.dumps({"admin": "secret"}))
    publish_status(run)
    with airflow.start(["api-server"], tmp_path / "server.log") as server:
        while server.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}"


def test_a_logged_out_link_and_the_side_bar_button_both_reach_the_status_page(browser, address):
    page = browser.new_page()
    page.set_default_timeout(90_000)
    page.goto(f"{address}/bustr/reports/index.html")
    page.locator("[name=username]").fill("admin")
    page.locator("[name=password]").fill("secret")
    page.locator("[type=submit]").click()
    page.get_by_role("heading", name="town").wait_for()
    assert page.url == f"{address}/bustr/reports/index.html"

    page.goto(address)
    page.get_by_role("link", name="bustr", exact=True).click()
    page.frame_locator("iframe").get_by_role("heading", name="town").wait_for()
    page.close()
