from datetime import UTC, datetime

import pytest

from bustr.operations.arrival import LateDataError, has_arrived
from bustr.operations.status import read_status
from schemas.errors import InputError
from tests.bustr.operations.homes import new_run, try_stage

GTFS = {
    "agency": "agency_name,agency_url,agency_timezone\nTown,http://town.example,America/Toronto",
    "routes": "route_id,route_short_name,route_type\nr,7,3",
    "stops": "stop_id,stop_name,stop_lat,stop_lon\na,A,43.60,-79.4\nb,B,43.61,-79.4",
    "trips": "route_id,service_id,trip_id\nr,s,t",
    "stop_times": "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
    "t,08:00:00,08:00:00,a,1\nt,08:05:00,08:05:00,b,2",
    "calendar_dates": "service_id,date,exception_type\ns,20240301,1",
}
# 2024-W09 ends on Monday 4 March at 03:00 in Toronto, which is 08:00 UTC.
MONDAY = datetime(2024, 3, 4, 9, tzinfo=UTC)


@pytest.fixture
def run(tmp_path):
    for folder in ("gtfs", "avl"):
        (tmp_path / folder).mkdir()
    for name, text in GTFS.items():
        (tmp_path / f"gtfs/{name}.txt").write_text(text)
    return new_run(tmp_path, "[airflow]\nwait_hours = 24")


def deliver(run, instant):
    text = f"vehicle_id,timestamp,latitude,longitude,route_id\nbus,{instant},43.6,-79.4,r\n"
    (run.config_path.parent / f"avl/{instant[:13]}.csv").write_text(text)


def test_a_week_has_arrived_once_it_is_over_and_its_sunday_is_there(run):
    deliver(run, "2024-03-03T07:00:00Z")  # 02:00 local, so still Saturday's service
    deliver(run, "2024-09-01T12:00:00Z")  # a tracker with a wrong clock
    assert not has_arrived(run, "2024-W09", MONDAY)
    deliver(run, "2024-03-03T23:00:00Z")
    assert not has_arrived(run, "2024-W09", datetime(2024, 3, 4, 7, 59, tzinfo=UTC))
    assert has_arrived(run, "2024-W09", MONDAY)


def test_the_deadline_is_a_failure_that_the_files_mend(run):
    deliver(run, "2024-03-01T12:00:00Z")
    assert not has_arrived(run, "2024-W09", datetime(2024, 3, 5, 7, 59, tzinfo=UTC))
    assert read_status(run).failures == []
    overdue = datetime(2024, 3, 5, 8, tzinfo=UTC)
    with pytest.raises(LateDataError, match="nothing from 2024-03-03"):
        has_arrived(run, "2024-W09", overdue)
    assert [failure.code for failure in read_status(run).failures] == ["late-data"]
    deliver(run, "2024-03-03T23:00:00Z")
    assert has_arrived(run, "2024-W09", overdue)
    assert read_status(run).failures == []


def test_a_late_agency_is_named_and_stands_past_the_ingest_that_went_on_without_it(run, tmp_path):
    run = new_run(tmp_path, '[[agency]]\nid = "east"\ngtfs = "gtfs"\navl = "nowhere"')
    assert not has_arrived(run, "2024-W09", MONDAY)  # the town is still waited for
    deliver(run, "2024-03-03T23:00:00Z")
    with pytest.raises(InputError, match="nowhere"):
        has_arrived(run, "2024-W09", MONDAY)
    try_stage(run, "ingest")
    assert [(found.agency_id, found.published) for found in read_status(run).failures] == [("east", ["town"])]
    try_stage(run, "ingest")
    assert read_status(run).failures == []
