"""What pings say of their trips."""

import io
import json
import zipfile
from datetime import date

import pytest
from google.protobuf.json_format import MessageToJson
from google.transit.gtfs_realtime_pb2 import FeedMessage

NOON = 1709553600
DETAILS = ("start_date", "start_time_s", "direction_id", "schedule_relationship")


def pick(pings, *names):
    return [tuple(ping[name] for name in names) for ping in pings]


@pytest.mark.parametrize("write", [FeedMessage.SerializeToString, MessageToJson])
def test_a_trip_descriptor_is_kept_and_what_it_leaves_out_is_null(read, write):
    trips = [
        {"start_date": "20240303", "start_time": "25:10:00", "direction_id": 0, "schedule_relationship": 1},
        {"trip_id": "t"},
        {"start_date": "soon", "start_time": "", "direction_id": 7},
    ]
    message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": NOON})
    for bus, trip in zip("abc", trips, strict=True):
        place = {"latitude": 43.5, "longitude": -79.5}
        message.entity.add(id=bus, vehicle={"trip": trip, "position": place, "timestamp": NOON})
    pings, _ = read({"snapshot": write(message)})
    assert pick(pings, *DETAILS) == [(date(2024, 3, 3), 90_600, 0, "ADDED"), (None,) * 4, (None,) * 4]


def test_siri_gives_the_line_s_name_the_operator_and_the_start(read):
    pings, _ = read(
        {
            "vm.xml": """<Siri><VehicleMonitoringDelivery><VehicleActivity>
            <RecordedAtTime>2024-03-04T05:40:00Z</RecordedAtTime><MonitoredVehicleJourney>
            <LineRef>X_R1</LineRef><PublishedLineName>1</PublishedLineName><OperatorRef>X</OperatorRef>
            <DirectionRef>inbound</DirectionRef><VehicleRef>7</VehicleRef>
            <FramedVehicleJourneyRef><DataFrameRef>2024-03-03</DataFrameRef></FramedVehicleJourneyRef>
            <OriginAimedDepartureTime>2024-03-04T05:30:00Z</OriginAimedDepartureTime>
            <VehicleLocation><Latitude>43.5</Latitude><Longitude>-79.5</Longitude></VehicleLocation>
            </MonitoredVehicleJourney></VehicleActivity></VehicleMonitoringDelivery></Siri>"""
        }
    )
    assert pick(pings, "route_name", "operator_id", *DETAILS) == [
        ("1", "X", date(2024, 3, 3), 24.5 * 3600, None, None)
    ]


def test_a_detail_that_is_in_doubt_costs_no_ping(read):
    pings, _ = read(
        "vehicle,time,lat,lon,start_date,direction_id\n"
        f"a,{NOON},43.5,-79.5,03/04/2024,1\nb,{NOON},43.5,-79.5,03/04/2024,2\n"
    )
    assert pick(pings, "start_date", "direction_id") == [(None, None)] * 2


def zipped(files):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return {"tides.zip": sink.getvalue()}


@pytest.mark.parametrize("pack", [dict, zipped])
def test_tides_positions_take_their_trip_from_trips_performed(read, pack):
    files = {
        "vehicle_locations.csv": "event_timestamp,trip_id_performed,vehicle_id,latitude,longitude\n"
        + "".join(f"{NOON},{run},{run}x,43.5,-79.5\n" for run in ("r1", "r2", "r3", "")),
        "trips_performed.csv": "service_date,trip_id_performed,trip_id_scheduled,route_id,trip_type\n"
        "2024-03-03,r1,yesterday,9,In service\n2024-03-04,r1,T8,1,In service\n2024-03-04,r2,,,DEADHEAD\n"
        "2024-03-04,,T9,1,Layover\n",
        "vehicles.csv": "vehicle_id,capacity_seated\nr1x,40\n",
        "devices.csv": "device_id,vehicle_id\n1,r1x\n",
        "datapackage.json": json.dumps({"resources": [{"name": "devices"}]}),
    }
    pings, rejected = read(pack(files))
    assert pick(pings, "trip_id", "route_id", "trip_type") == [
        *(("T8", "1", "In service"), ("r2", None, "Deadhead"), ("r3", None, None), (None, None, None))
    ]
    assert not rejected


def test_positions_are_read_whatever_their_file_is_called(read):
    pings, _ = read({"devices_2024-03-04.csv": f"vehicle,time,lat,lon\na,{NOON},43.5,-79.5\n"})
    assert len(pings) == 1
