import pytest

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.visits import read_stop_visits
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import REPORTED_VISITS

HEADER = (
    "service_date,trip_id_performed,trip_stop_sequence,stop_id,actual_arrival_time,actual_departure_time\n"
)


def read(folder, text, **settings):
    (folder / "stop_visits.csv").write_text(text)
    agency = Agency(id="city", gtfs="gtfs.zip", **settings)
    (rows,) = read_stop_visits(list_files(str(folder), Storage()), agency, "Asia/Colombo")
    return rows[REPORTED_VISITS].to_pylist(), rows[REJECTED_ROWS]["reason"].to_pylist()


def test_a_visit_belongs_to_its_service_date_and_a_bare_clock_may_pass_midnight(tmp_path):
    visits, _ = read(
        tmp_path,
        HEADER + "2024-03-10,r1,1,007,NA,23:50:00\n2024-03-10,r1,2,008,00:10:00,24:11:00\n",
    )
    assert [(visit["week"], visit["stop_id"]) for visit in visits] == [
        ("2024-W10", "007"),
        ("2024-W10", "008"),
    ]
    assert visits[0]["actual_arrival_time"] is None
    assert [f"{visits[1][name]:%d %H:%M}" for name in HEADER.strip().split(",")[4:]] == [
        "10 18:40",
        "10 18:41",
    ]


def test_faulty_visits_are_rejected_with_their_reason(tmp_path):
    faulty = {
        "unreadable_date": "someday,r1,1,a,2024-03-04 08:00,",
        "no_trip": "2024-03-04,,1,a,2024-03-04 08:00,",
        "no_stop": "2024-03-04,r1,1.5,a,2024-03-04 08:00,",
        "unreadable_time": "2024-03-04,r1,2,a,,",
        "departs_before_arriving": "2024-03-04,r1,3,a,2024-03-04 08:05,2024-03-04 08:00",
        "far_from_service_date": "2024-03-04,r1,4,a,2024-04-03 08:00,",
    }
    assert read(tmp_path, HEADER + "\n".join(faulty.values())) == ([], list(faulty))


def test_trips_performed_lends_its_route_vehicle_and_scheduled_trip(tmp_path):
    (tmp_path / "trips_performed.csv").write_text(
        "service_date,trip_id_performed,vehicle_id,route_id,trip_id_scheduled\n"
        "2024-03-03,r1,bus1,4,t0\n2024-03-04,r1,bus2,5,t9\n"
    )
    (visit,), _ = read(tmp_path, HEADER + "2024-03-04,r1,1,a,2024-03-04 08:00,\n")
    assert (visit["vehicle_id"], visit["route_id"], visit["trip_id_scheduled"]) == ("bus2", "5", "t9")


def test_an_unknown_column_is_refused_until_it_is_named(tmp_path):
    text = HEADER.replace("stop_id", "halt") + "2024-03-04,r1,1,a,2024-03-04 08:00,\n"
    with pytest.raises(InputError, match=r'visit_columns.stop_id = "halt"'):
        read(tmp_path, text)
    assert read(tmp_path, text, visit_columns={"stop_id": "halt"})[0][0]["stop_id"] == "a"
