import json
import logging
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from threading import Thread

import pytest

from bustr.operations.publish import publish_status
from schemas.errors import BlockedWeekError, InputError
from schemas.records import RunRecord, Verdict
from tests.bustr.operations.homes import new_run, provenance, try_stage

BAD_FILE = InputError("avl/<!channel>.csv: no latitude", "Name it.", [{"vehicle_id": "private"}])


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.answer == 200:
            self.server.events.append(body)
        self.send_response(self.server.answer)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.events, server.answer = [], 200
        monkeypatch.setenv("BUSTR_WEBHOOK", f"http://127.0.0.1:{server.server_port}/s3cret")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def evaluate(run, week, outcome):
    verdict = Verdict(outcome=outcome, reason="It is worse.", candidate=None, incumbent=None, switches_seen=0)
    fields = {"models": (), "leader": "bustr", "trajectories": 1, "fingerprint": ""}
    RunRecord(**provenance(week), **fields, verdict=verdict).save(run.home)


def test_each_kind_of_event_is_sent_once(tmp_path, receiver):
    run = new_run(tmp_path)
    try_stage(run, "ingest", "2024-W11", BAD_FILE)
    try_stage(run, "match", "2024-W10", BlockedWeekError("A day is missing", "Bring it."))
    evaluate(run, "2024-W08", "promoted")
    evaluate(run, "2024-W09", "turned_down")
    publish_status(run)
    publish_status(run)
    assert [(event["event"], event["weeks"]) for event in receiver.events] == [
        ("failure", ["2024-W11"]),
        ("blocked_week", ["2024-W10"]),
        ("turned_down", ["2024-W09"]),
    ]
    assert "avl/&lt;!channel&gt;.csv: no latitude. Name it." in receiver.events[0]["text"]
    source, _, code = receiver.events[0]["runbook"].partition("#")
    assert f"### {code}" in Path(source).read_text()
    assert "private" not in json.dumps(receiver.events)


def test_a_retry_is_no_news_but_a_relapse_is(tmp_path, receiver):
    run, counts = new_run(tmp_path), []
    for error in (BAD_FILE, BAD_FILE, None, BAD_FILE):
        try_stage(run, "ingest", "2024-W11", error)
        publish_status(run)
        counts.append(len(receiver.events))
    assert counts == [1, 1, 1, 2]


def test_only_the_chosen_events_are_sent(tmp_path, receiver):
    run = new_run(tmp_path, '[notifications]\nevents = ["turned_down"]')
    try_stage(run, "ingest", error=BAD_FILE)
    evaluate(run, "2024-W09", "turned_down")
    publish_status(run)
    assert [event["event"] for event in receiver.events] == ["turned_down"]


@pytest.mark.parametrize("answer", [302, 503])
def test_an_undelivered_event_is_sent_later(tmp_path, receiver, caplog, answer):
    run, receiver.answer = new_run(tmp_path), answer
    try_stage(run, "ingest", error=BAD_FILE)
    publish_status(run)
    assert f"it answered {answer}" in caplog.text
    receiver.answer = 200
    publish_status(run)
    assert len(receiver.events) == 1


@pytest.mark.parametrize("address", ["s3cret", "http://127.0.0.1:s3cret/"])
def test_a_malformed_address_is_never_logged_or_shown(tmp_path, caplog, address):
    caplog.set_level(logging.DEBUG)
    run = new_run(tmp_path, f'[notifications]\nwebhook = "{address}"')
    try_stage(run, "ingest", error=BAD_FILE)
    publish_status(run)
    assert "was not told" in caplog.text
    assert "s3cret" not in caplog.text + repr(run) + (run.home.reports / "index.html").read_text()
