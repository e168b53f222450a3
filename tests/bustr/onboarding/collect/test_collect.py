import io
import logging
import threading
import time
import zipfile
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from bustr.cli.collect import collect
from bustr.onboarding.collect.archive import Archive
from bustr.onboarding.collect.endpoint import Endpoint
from bustr.onboarding.collect.polling import Poller
from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.positions import read_positions
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import ConfigError, InputError
from schemas.tables.observations import PINGS

KEY = "k3y-of-the-test"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        status, headers, body = self.server.answers.pop(0)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch, caplog):
    """Starts a server that gives these answers in turn: bytes, or (status, headers, bytes)."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("BUSTR_API_KEY", KEY)
    caplog.set_level(logging.DEBUG, "bustr")
    servers = []

    def start(*answers):
        server = HTTPServer(("127.0.0.1", 0), Handler)
        server.answers = [(200, {}, answer) if isinstance(answer, bytes) else answer for answer in answers]
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}/feed"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def snapshot(time):
    vehicle = {"vehicle": {"id": "007"}, "position": {"latitude": 43.5, "longitude": -79.5}}
    header = {"gtfs_realtime_version": "2.0", "timestamp": time}
    return FeedMessage(header=header, entity=[{"id": "1", "vehicle": vehicle}]).SerializeToString()


def timetable(text, year=2024):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr(zipfile.ZipInfo("stop_times.txt", (year, 1, 1, 0, 0, 0)), text)
    return sink.getvalue()


def test_ingest_reads_what_was_collected_through_faults_and_repeats(serve, tmp_path):
    first, second = snapshot(1709553600), snapshot(1709553620)
    cut_off = (200, {"Content-Length": "999"}, second)
    server = serve(first, first, (503, {}, b""), b"<html>Down</html>", cut_off, second[:-3], second)
    collect(server.url, into=tmp_path, every=0.001, polls=7)
    files = list_files(str(tmp_path / "avl"), Storage())
    (rows,) = read_positions(files, Agency(id="city", gtfs="gtfs"), "UTC")
    assert sorted(time.second for time in rows[PINGS]["event_time"].to_pylist()) == [0, 20]
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == 2


def test_only_a_changed_timetable_is_stored_even_across_restarts(serve, tmp_path):
    for content, stored in ((timetable("a"), 1), (timetable("a", year=2025), 1), (timetable("b"), 2)):
        server = serve(content, snapshot(1709553600))
        collect(server.url, gtfs=server.url, into=tmp_path, polls=1)
        assert len(list((tmp_path / "gtfs").iterdir())) == stored


def test_an_unchanged_feed_is_not_fetched_again(serve, tmp_path):
    server = serve((200, {"ETag": '"v1"'}, snapshot(1709553600)), (304, {}, b""))
    collect(server.url, into=tmp_path, every=0.001, polls=2)
    assert server.requests[1][1]["If-None-Match"] == '"v1"'


def test_the_key_is_sent_but_never_shown(serve, tmp_path, caplog, capsys):
    server = serve((500, {}, KEY.encode()), (401, {}, KEY.encode()))
    with pytest.raises(InputError, match="HTTP 401") as refusal:
        collect(f"{server.url}?agency=1", into=tmp_path, every=0.001, key_param="key")
    assert server.requests[0][0] == f"/feed?agency=1&key={KEY}"
    assert "HTTP 500" in caplog.text
    assert KEY not in f"{refusal.value}{caplog.text}{capsys.readouterr()}"


def test_the_key_does_not_follow_to_another_server(serve, tmp_path):
    other = serve(timetable("a"), snapshot(1709553600))
    server = serve((302, {"Location": other.url}, b""))
    collect(server.url, gtfs=other.url, into=tmp_path, polls=1, key_header="x-api-key")
    assert [headers["x-api-key"] for _, headers in server.requests + other.requests] == [KEY, None, None]


def test_waits_double_and_honour_retry_after(serve, tmp_path):
    later = format_datetime(datetime.now(UTC) + timedelta(hours=1))
    asks = [{}, {}, {}, {"Retry-After": "900"}, {"Retry-After": later}, {"Retry-After": "soon"}]
    server = serve(*((429, headers, b"") for headers in asks), snapshot(1709553600))
    poller = Poller(Endpoint(server.url, None, 5, 1000), Archive(tmp_path).add_snapshot, every_s=20)
    with httpx.Client() as client:
        waits_s = [poller.poll(client) for _ in range(7)]
    bounds = [(20, 25), (40, 50), (80, 100), (900, 900), (3500, 3600), (300, 375), (0, 20)]
    assert all(low <= wait <= high for wait, (low, high) in zip(waits_s, bounds, strict=True)), waits_s


def test_a_failure_never_brings_the_next_request_sooner(serve, tmp_path):
    server = serve((429, {}, b""), (429, {"Retry-After": "1"}, b""), (500, {}, b""))
    poller = Poller(Endpoint(server.url, None, 5, 1000), Archive(tmp_path).add_snapshot, every_s=600)
    with httpx.Client() as client:
        assert all(600 <= poller.poll(client) <= 750 for _ in range(3))


def test_a_key_in_the_query_follows_a_redirect_to_its_own_server_alone(serve, tmp_path):
    other = serve(snapshot(1709553600))
    server = serve(
        (302, {"Location": "/v2?a=1"}, b""), (302, {"Location": f"{other.url}?key={KEY}&b=2"}, b"")
    )
    collect(server.url, into=tmp_path, polls=1, key_param="key")
    paths = [path for path, _ in server.requests + other.requests]
    assert paths == [f"/feed?key={KEY}", f"/v2?a=1&key={KEY}", "/feed?b=2"]


def test_positions_are_polled_while_the_timetable_downloads(serve, tmp_path):
    positions, slow = serve(snapshot(1709553600), snapshot(1709553620)), serve()

    class HeldBack:
        """Gives the timetable only once both snapshots have been asked for."""

        def pop(self, _):
            deadline = time.monotonic() + 20
            while positions.answers and time.monotonic() < deadline:
                time.sleep(0.01)
            return (404 if positions.answers else 200), {}, timetable("a")

    slow.answers = HeldBack()
    collect(positions.url, gtfs=slow.url, into=tmp_path, every=0.001, polls=2)
    assert sorted(path.suffix for path in tmp_path.rglob("*.*")) == [".gz", ".gz", ".zip"]


def test_a_wrong_address_of_the_timetable_ends_the_command(serve, tmp_path):
    with pytest.raises(InputError, match="HTTP 404"):
        collect(serve(snapshot(1709553600)).url, gtfs=serve((404, {}, b"")).url, into=tmp_path)


@pytest.mark.parametrize(
    "answer",
    [
        "<Siri><VehicleMonitoringDelivery><Status>false</Status><ErrorCondition>"
        f"<ErrorText>{KEY} is not valid</ErrorText></ErrorCondition></VehicleMonitoringDelivery></Siri>",
        f'{{"error": "{KEY} is not valid"}}',
    ],
)
def test_a_refusal_with_a_good_status_is_not_stored(serve, tmp_path, caplog, answer):
    with pytest.raises(InputError, match="the server refused") as refusal:
        collect(serve(answer.encode()).url, into=tmp_path, polls=1, key_param="key")
    assert KEY not in f"{refusal.value}{caplog.text}"
    assert not list(tmp_path.iterdir())


def test_json_positions_are_stored(serve, tmp_path):
    answer = b'{"buses": [{"id": 7, "time": 1709553600, "lat": 43.5, "lon": -79.5}]}'
    collect(serve(answer).url, into=tmp_path, polls=1)
    assert len(list(tmp_path.rglob("*.json.gz"))) == 1


def test_a_silent_server_times_out(serve, tmp_path):
    unserved = HTTPServer(("127.0.0.1", 0), Handler)
    with unserved, pytest.raises(InputError, match=r"no answer within 0.05 s"):
        collect(f"http://127.0.0.1:{unserved.server_port}", into=tmp_path, polls=1, timeout=0.05)


def test_a_missing_key_is_refused_before_any_request(serve, tmp_path, monkeypatch):
    monkeypatch.delenv("BUSTR_API_KEY")
    with pytest.raises(ConfigError, match="BUSTR_API_KEY"):
        collect(serve().url, into=tmp_path, key_header="x-api-key")
