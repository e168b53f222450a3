"""Archives of forecasts, of which the last before the bus passed stands for the visit."""

import gzip
import json

import pytest
from google.protobuf import json_format
from google.transit.gtfs_realtime_pb2 import FeedMessage
from hypothesis import given
from hypothesis import strategies as st

from bustr_transit.feeds import limits
from schemas.errors import InputError
from tests.bustr_transit.feeds.visits.files import EIGHT, csv, full, read_files

REACHED_S = {"S1": 0, "S2": 100, "S3": 200, "S4": 300}
VISITS = [(stop, at, None) for stop, at in REACHED_S.items()]
POLLS_S = range(-60, 301, 20)


def forecast(now_s):
    """List the stops ahead with their sequence and forecast. The feed expects half the time that is left."""
    return [(n, stop, (now_s + at) // 2) for n, (stop, at) in enumerate(REACHED_S.items(), 1) if at >= now_s]


def build_message(now_s, updates, **trip):
    entity = {"id": "e", "trip_update": {"trip": {"trip_id": "T"} | trip, "stop_time_update": updates}}
    header = {"gtfs_realtime_version": "2.0", "timestamp": EIGHT + now_s}
    return json_format.ParseDict({"header": header, "entity": [entity]}, FeedMessage())


def poll(now_s, has_sequence=True, **trip):
    updates = [
        {"stop_id": stop, "arrival": {"time": EIGHT + at}} | ({"stop_sequence": n} if has_sequence else {})
        for n, stop, at in forecast(now_s)
    ]
    return build_message(now_s, updates, **trip)


def pack(messages):
    return {f"{n}.pb": message.SerializeToString() for n, message in enumerate(messages)}


@given(st.permutations(POLLS_S), st.booleans())
def test_the_last_forecast_stands_whatever_the_order_of_the_files(tmp_path_factory, polls_s, has_sequence):
    read = read_files(tmp_path_factory.mktemp("feed"), pack(poll(now_s, has_sequence) for now_s in polls_s))
    assert read.times == VISITS
    assert read.pick("trip_stop_sequence", "forecast_time") == list(enumerate(REACHED_S.values(), 1))


@pytest.mark.parametrize(
    "write",
    [
        lambda messages: {f"{n}.json": json_format.MessageToJson(m) for n, m in enumerate(messages)},
        lambda messages: {
            "day.jsonl": "\n".join(json_format.MessageToJson(m, indent=None) for m in messages)
        },
        lambda messages: {"all.json": json.dumps({"data": [json_format.MessageToDict(m) for m in messages]})},
        lambda messages: {f"{name}.gz": gzip.compress(content) for name, content in pack(messages).items()},
    ],
    ids=["documents", "lines", "wrapped", "packed"],
)
def test_json_and_packed_snapshots_give_the_same_visits(tmp_path, write):
    assert read_files(tmp_path, write([poll(now_s) for now_s in POLLS_S])).times == VISITS


@pytest.mark.parametrize(
    ("stamp", "polls_per_file"),
    [("header.timestamp", 1), ("timestamp", 1), ("fetched_at", 1), ("timestamp", 100), ("when", 100)],
)
def test_a_table_of_forecasts_keeps_the_last_and_counts_the_rest(tmp_path, stamp, polls_per_file):
    header, files = f"{stamp},trip_id,stop_sequence,stop_id,arrival_time", {}
    for first in range(0, len(POLLS_S), polls_per_file):
        polls_s = POLLS_S[first : first + polls_per_file]
        rows = [(full(now), "T", n, stop, EIGHT + at) for now in polls_s for n, stop, at in forecast(now)]
        files[f"{first}.csv"] = csv(header, rows)
    read = read_files(tmp_path, files)
    assert read.times == VISITS
    assert read.outcomes == {"superseded_forecast": sum(len(forecast(now)) for now in POLLS_S) - 4}


def test_forecasts_that_do_not_say_when_they_were_made_are_refused(tmp_path):
    rows = [("T", n, stop, EIGHT + at) for now_s in POLLS_S for n, stop, at in forecast(now_s)]
    with pytest.raises(InputError, match=r"visit_columns\.forecast_time"):
        read_files(tmp_path, {"t.csv": csv("trip_id,stop_sequence,stop_id,arrival_time", rows)})


def test_a_stop_that_is_skipped_in_the_end_has_no_visit(tmp_path):
    skipped = build_message(400, [{"stop_sequence": 2, "stop_id": "S2", "schedule_relationship": "SKIPPED"}])
    read = read_files(tmp_path, pack([*map(poll, POLLS_S), skipped]))
    assert read.times == [visit for visit in VISITS if visit[0] != "S2"]
    assert read.outcomes["skipped_stop"] == 1


def test_a_bus_that_has_arrived_keeps_its_last_forecast_arrival(tmp_path):
    coming = {"stop_id": "S", "arrival": {"time": EIGHT + 10}, "departure": {"time": EIGHT + 10}}
    standing = {"stop_id": "S", "departure": {"time": EIGHT + 45}}
    read = read_files(tmp_path, pack([build_message(0, [coming]), build_message(30, [standing])]))
    assert read.times == [("S", 10, 45)]


def test_the_trips_of_a_frequency_based_service_are_told_apart_by_their_start(tmp_path):
    read = read_files(tmp_path, pack(poll(300, start_time=start) for start in ("07:50:00", "07:55:00")))
    assert read.pick("trip_id_performed", "trip_id_scheduled") == [("T 07:50:00", "T"), ("T 07:55:00", "T")]


def test_an_update_with_only_a_sequence_and_a_delay_is_kept_for_the_timetable_to_complete(tmp_path):
    messages = (build_message(s, [{"stop_sequence": 5, "arrival": {"delay": s}}]) for s in (30, 0))
    assert read_files(tmp_path, pack(messages)).pick("trip_stop_sequence", "arrival_delay_s") == [(5, 30)]


@given(st.data(), st.booleans())
def test_a_damaged_snapshot_is_read_or_set_aside(tmp_path_factory, data, is_json):
    message = poll(0, start_date="20240305", start_time="08:00:00")
    content = bytearray(
        json_format.MessageToJson(message).encode() if is_json else message.SerializeToString()
    )
    for place in data.draw(st.lists(st.integers(100 * is_json, len(content) - 1), min_size=1, max_size=4)):
        content[place] = data.draw(st.integers(0, 255))
    sound = poll(300, trip_id="sound").SerializeToString()
    files = {"a.json" if is_json else "a.pb": bytes(content), "b.pb": sound}
    read = read_files(tmp_path_factory.mktemp("feed"), files)
    assert ("sound", 300) in read.pick("trip_id_performed", "actual_arrival_time")
    assert not any(None in key for key in read.pick("week", "service_date", "trip_stop_sequence"))


def test_a_servers_errors_among_the_snapshots_are_set_aside(tmp_path):
    errors = {"a.json": '{"error": "busy"}', "b.pb": "<html>502</html>", "c.pb": "Too many requests"}
    read = read_files(tmp_path, errors | pack([poll(300)]))
    assert (read.times, read.outcomes) == (VISITS[-1:], {"corrupt_snapshot": 3})


def test_snapshots_have_the_limits_of_any_other_file(tmp_path, monkeypatch):
    nested = '{"header": {"gtfsRealtimeVersion": "2.0"}, "a":' + "[" * 100 + "]" * 100 + "}"
    with pytest.raises(InputError, match="nested more than"):
        read_files(tmp_path, {"b.json": nested})
    monkeypatch.setattr(limits, "MAX_PROTOBUF_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read_files(tmp_path, pack([poll(0)]))
