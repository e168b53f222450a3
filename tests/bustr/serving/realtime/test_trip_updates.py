import gzip
import threading
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage
from pytest import approx
from typer.testing import CliRunner

from benchmarks.replay import find_faults, measure
from bustr.cli.trip_updates import app
from bustr.serving.forecaster import Forecaster
from bustr.serving.realtime.forecasts import TripForecast, TripInstance
from bustr.serving.realtime.message import build_message
from bustr.serving.realtime.positions import read_message
from bustr.serving.realtime.updater import Updater
from schemas.errors import InputError
from tests.bustr.serving.shore import ZONE, at, longitude


def epoch(clock, day=7):
    return int(at(clock, day).timestamp())


def positions(now_s, **buses):
    """Each bus is its distance along the road, and what it says of its trip."""
    message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": now_s})
    for name, (along_m, trip) in buses.items():
        place = {"latitude": 0.4, "longitude": longitude(along_m)}
        position = {"vehicle": {"id": name}, "position": place, "trip": {"route_id": "r7", **trip}}
        message.entity.add(id=name, vehicle=position)
    return message.SerializeToString()


@pytest.fixture(scope="module")
def forecaster(shore):
    return Forecaster(shore)


@pytest.fixture
def tell(forecaster):
    """Gives positions to one updater, checks its feed, and returns the updates by entity id."""
    updater = Updater(lambda: forecaster)

    def tell(now_s, answer=True, **buses):
        updater.observe(read_message(positions(now_s, **buses), "test", forecaster.agency, ZONE.key))
        if not answer:
            return None
        message = FeedMessage.FromString(updater.build_feed().SerializeToString())
        assert list(find_faults(message, forecaster.timetables.feeds[0])) == []
        return {entity.id: entity.trip_update for entity in message.entity}

    return tell


def arrivals(update, now_s):
    return {call.stop_id: call.arrival.time - now_s for call in update.stop_time_update}


def test_one_message_is_enough_for_a_bus_that_names_its_trip(tell):
    now_s = epoch("08:10")
    updates = tell(now_s, bus=(5700, {"trip_id": "eight"}))
    update = updates["eight-20240307"]
    assert update.vehicle.id == "bus"
    times = arrivals(update, now_s)
    assert [stop for stop, time_s in times.items() if time_s >= 0] == ["S10", "S11", "S12"]
    assert [times["S10"], times["S11"]] == approx([30, 90], abs=3)
    assert update.stop_time_update[-3].arrival.delay == approx(30 - 600, abs=3)  # due at 08:20
    assert next(iter(times)) == "S5"  # passed, but due only now


def test_a_trip_with_no_bus_leaves_by_the_timetable(tell):
    updates = tell(epoch("08:05:30"))
    assert not updates["nine-20240307"].HasField("vehicle")
    nine = arrivals(updates["nine-20240307"], epoch("09:00"))
    assert (nine["S0"], nine["S11"] - nine["S1"]) == (0, approx(600, rel=0.02))
    eight = arrivals(updates["eight-20240307"], epoch("08:05:30"))
    assert (next(iter(eight)), next(stop for stop in eight if eight[stop] >= 0)) == ("S3", "S6")
    assert [update.trip.start_time for update in tell(epoch("11:45")).values()] == ["12:00:00", "12:30:00"]


def test_a_bus_at_its_terminal_waits_for_its_departure(tell):
    update = tell(epoch("08:55"), bus=(0, {"trip_id": "nine"}))["nine-20240307"]
    assert update.vehicle.id == "bus"
    assert arrivals(update, epoch("09:00"))["S0"] == 0


def test_a_trip_that_has_ended_early_does_not_come_back(tell):
    assert "eight-20240307" in tell(epoch("08:05"), bus=(6900, {"trip_id": "eight"}))
    ended = tell(epoch("08:05:30"), bus=(7200, {"trip_id": "eight"}))["eight-20240307"]
    assert max(arrivals(ended, epoch("08:05:30")).values()) <= 0


def test_a_headway_trip_keeps_the_start_time_that_it_was_first_given(tell):
    names = set()
    for step in range(12):
        names |= set(tell(epoch("16:20") + 30 * step, bus=(1000 + 200 * step, {"trip_id": "often"})))
    assert len(names) == 1 and names.pop().startswith("often-20240307-16:1")


def test_a_late_or_misdated_message_does_not_derail_the_feed(tell):
    before = tell(epoch("08:05"), bus=(3100, {"trip_id": "eight"}))
    assert tell(epoch("08:04"), bus=(2500, {"trip_id": "eight"})).keys() == before.keys()
    with pytest.raises(InputError):
        tell(epoch("08:05") + 400 * 86_400)
    after = tell(epoch("08:06"), bus=(3700, {"trip_id": "eight"}))["eight-20240307"]
    assert arrivals(after, epoch("08:06"))["S7"] == approx(50, abs=3)


def test_a_reported_start_time_is_echoed(tell):
    updates = tell(epoch("16:20"), bus=(1000, {"trip_id": "often", "start_time": "16:11:00"}))
    assert list(updates) == ["often-20240307-16:11:00"]


@pytest.mark.slow
def test_a_slow_bus_slows_the_one_behind_it_even_after_its_pings_are_forgotten(tell):
    start_s = epoch("16:00")
    for elapsed_s in range(0, 4200, 60):  # at 4 m/s, and then a second trip that stops short
        along_m = 4 * elapsed_s if elapsed_s <= 1800 else min(4 * max(elapsed_s - 2100, 0), 2000)
        tell(start_s + elapsed_s, answer=elapsed_s % 600 == 0, leader=(along_m, {}))
    updates = tell(start_s + 4200, follower=(4200, {"trip_id": "often"}))
    (update,) = (update for update in updates.values() if update.vehicle.id == "follower")
    # One bus of 45 min ago, at 0.25 s/m, counts 0.59 against 2 for the usual pace of 0.105 s/m.
    assert arrivals(update, start_s + 4200)["S9"] == approx(1200 * (0.59 * 0.25 + 2 * 0.105) / 2.59, rel=0.03)


def test_a_replay_takes_nothing_from_the_lakes_future(tell):
    now_s = epoch("05:59", 4)  # before the first bus that the lake has
    tell(now_s)
    update = tell(epoch("08:10", 4), bus=(5700, {"trip_id": "eight"}))["eight-20240304"]
    assert arrivals(update, epoch("08:10", 4))["S12"] == approx(1500 / 5.5, abs=3)


@pytest.mark.slow
def test_a_replay_of_steady_buses_is_right_where_the_timetable_is_not(shore):
    replay = measure(shore, at("08:00", 6), hours=0.2)
    rows = replay.arrivals.dropna(subset="predicted_s")
    assert replay.faults == [] and len(rows) > 20
    errors_s = abs(rows.predicted_s - rows.actual_s)
    assert errors_s[rows.is_under_way].max() < 30 < abs(rows.scheduled_s - rows.actual_s).min()
    assert errors_s.max() < 50  # a trip that has not begun crosses the untimed segments at both ends


def test_times_lean_early_by_a_share_of_their_uncertainty_and_still_rise():
    times_s, margin_s = np.array([980.0, 1100, 1100]), np.array([0.0, 40, 40])
    trip = TripInstance(None, "extra", "r7", 0, date(2024, 3, 7), None, None, "bus", 980)
    forecast = TripForecast(trip, None, list("abc"), 0, times_s, times_s, np.full(3, -np.inf), margin_s, 30)
    published = build_message([forecast], [], 1000).entity[0].trip_update.stop_time_update
    assert [(c.arrival.time, c.arrival.uncertainty) for c in published] == [
        (1000, 30),
        (1088, 50),
        (1089, 50),
    ]


def test_faults_are_found(forecaster):
    message = FeedMessage(header={"gtfs_realtime_version": "2.0"})
    calls = [{"stop_sequence": 7, "stop_id": "S12", "arrival": {"time": 9}, "departure": {"time": 8}}]
    message.entity.add(id="x", trip_update={"trip": {"trip_id": "often"}, "stop_time_update": calls})
    assert len(list(find_faults(message, forecaster.timetables.feeds[0]))) == 5


def command(shore, source, output, *options):
    words = [str(source), "--output", str(output), "--home", str(shore.home.root), *options]
    CliRunner().invoke(app, words, catch_exceptions=False)
    return FeedMessage.FromString(output.read_bytes())


def test_a_folder_of_messages_shows_where_a_bus_with_no_trip_is_going(shore, tmp_path):
    (tmp_path / "avl").mkdir()
    for step in range(4):
        content = positions(epoch("08:02") + 30 * step, bus=(700 + 300 * step, {}))
        (tmp_path / "avl" / f"{step}.pb.gz").write_bytes(gzip.compress(content))
    message = command(shore, tmp_path / "avl", tmp_path / "out.pb")
    assert message.header.timestamp == epoch("08:03:30")
    assert (message.entity[0].id, message.entity[0].trip_update.vehicle.id) == ("eight-20240307", "bus")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<html>busy</html>", "not a GTFS-Realtime message"),
        (positions(epoch("08:00") + 90 * 86_400), "covers 2024-03-01 to 2024-03-31"),
    ],
    ids=["damaged", "expired"],
)
def test_unusable_positions_leave_the_last_output_standing(shore, tmp_path, content, cause):
    (tmp_path / "in.pb").write_bytes(content)
    (tmp_path / "out.pb").write_bytes(b"as before")
    with pytest.raises(InputError, match=cause):
        command(shore, tmp_path / "in.pb", tmp_path / "out.pb")
    assert (tmp_path / "out.pb").read_bytes() == b"as before"


def test_a_loop_on_an_address_outlives_a_bad_answer(shore, tmp_path, monkeypatch):
    trip = {"trip_id": "eight"}
    answers = [
        positions(epoch("08:02"), bus=(900, trip)),
        b"oops",
        positions(epoch("08:03"), bus=(1500, trip)),
    ]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(answers.pop(0))

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/vp"
        message = command(shore, url, tmp_path / "out.pb", "--every", "0.01", "--polls", "3")
        server.shutdown()
    assert arrivals(message.entity[0].trip_update, epoch("08:03"))["S3"] == approx(30, abs=3)
    assert [path.name for path in tmp_path.iterdir()] == ["out.pb"]
