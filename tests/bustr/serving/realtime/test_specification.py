"""What GTFS-Realtime asks of trip updates beyond good times. Buses take 60 s where 120 s is allowed."""

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor
from pytest import approx

from bustr.serving.forecaster import Forecaster
from bustr.serving.realtime.positions import read_message
from bustr.serving.realtime.updater import Updater
from tests.bustr.serving.realtime.test_trip_updates import arrivals, epoch, positions
from tests.bustr.serving.shore import STOPS, ZONE, calls, write_gtfs
from tests.bustr.serving.validators import find_realtime_errors

# `out` is due from 10:00 to 10:24, and its bus then runs `next` at 10:30 and `last` at 10:56.
BLOCK = {"out": 600, "next": 630, "last": 656}


@pytest.fixture(scope="module")
def gtfs(tmp_path_factory):
    folder = write_gtfs(
        tmp_path_factory.mktemp("gtfs"),
        trips="".join(f"r7,daily,{trip},b1\n" for trip in BLOCK) + "r7,daily,timed,\n",
        stop_times="".join(calls(trip, minute) for trip, minute in BLOCK.items()) + calls("timed", 1200),
    )
    header, *rows = (folder / "stop_times.txt").read_text().splitlines()
    is_exact = [not row.startswith("timed") or row.split(",")[3] in STOPS[::6] for row in rows]
    lines = [f"{header},timepoint", *(f"{row},{exact:d}" for row, exact in zip(rows, is_exact, strict=True))]
    (folder / "stop_times.txt").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def forecaster(shore, gtfs):
    return Forecaster(shore, gtfs=gtfs)


@pytest.fixture
def tell(forecaster, gtfs, tmp_path):
    """Gives a message to one updater, has its feed validated, and returns the updates by trip id."""
    updater = Updater(lambda: forecaster)

    def tell(content):
        updater.observe(read_message(content, "test", forecaster.agency, ZONE.key))
        tell.message = updater.build_feed()
        return {entity.trip_update.trip.trip_id: entity.trip_update for entity in tell.message.entity}

    yield tell
    assert find_realtime_errors(tell.message, gtfs, tmp_path) == ()


def test_a_fast_clock_harms_no_other_bus(tell):
    now_s = epoch("08:10")
    message = FeedMessage.FromString(
        positions(now_s, fast=(900, {"trip_id": "nine"}), true=(3000, {"trip_id": "eight"}))
    )
    message.entity[0].vehicle.timestamp, message.entity[1].vehicle.timestamp = now_s + 280, now_s - 30
    updates = tell(message.SerializeToString())
    assert tell.message.header.timestamp == now_s
    assert updates["eight"].vehicle.id == "true"
    assert arrivals(updates["eight"], now_s)["S6"] == approx(30, abs=3)


def test_a_trip_named_by_its_start_time_is_found_and_described_whole(tell):
    named = {"start_date": "20240307", "start_time": "08:00:00"}
    for step in range(4):  # nearer in time to `nine`
        updates = tell(positions(epoch("08:45") + 60 * step, bus=(600 * step, named)))
    trip = updates["eight"].trip
    assert (updates["eight"].vehicle.id, updates["nine"].vehicle.id) == ("bus", "")
    assert (trip.route_id, trip.start_date, trip.start_time) == ("r7", "20240307", "08:00:00")


def test_an_added_bus_runs_its_own_trip(tell):
    added = {"trip_id": "extra", "schedule_relationship": "ADDED", "start_time": "09:00:00"}
    for step in range(4):
        updates = tell(positions(epoch("09:00") + 60 * step, bus=(600 * step + 300, added)))
    assert (updates["extra"].trip.schedule_relationship, updates["extra"].vehicle.id) == (
        TripDescriptor.ADDED,
        "bus",
    )
    assert arrivals(updates["extra"], epoch("09:03"))["S4"] == approx(30, abs=3)
    assert not updates["nine"].HasField("vehicle")


@pytest.mark.parametrize("named", [{"trip_id": "nine"}, {"route_id": "r7", "start_time": "09:00:00"}])
def test_a_cancelled_trip_stays_cancelled_until_its_time_is_over(tell, named):
    message = FeedMessage.FromString(positions(epoch("08:40")))
    message.entity.add(id="x", vehicle={"trip": named | {"schedule_relationship": "CANCELED"}})
    tell(message.SerializeToString())
    assert "nine" not in tell(positions(epoch("09:25")))
    update = tell(positions(epoch("09:05")))["nine"]
    assert (update.trip.schedule_relationship, len(update.stop_time_update)) == (TripDescriptor.CANCELED, 0)


def test_a_bus_that_names_a_cancelled_trip_brings_it_back(tell):
    tell(positions(epoch("08:50"), bus=(0, {"trip_id": "nine", "schedule_relationship": "CANCELED"})))
    update = tell(positions(epoch("08:58"), spare=(0, {"trip_id": "nine"})))["nine"]
    assert (update.trip.schedule_relationship, update.vehicle.id) == (TripDescriptor.SCHEDULED, "spare")


def test_a_passed_stop_is_kept_until_its_time_even_after_its_bus_has_gone(tell):
    for step in range(13):
        tell(positions(epoch("08:00") + 60 * step, bus=(600 * step, {"trip_id": "eight"})))
    assert "eight" not in tell(positions(epoch("08:24:30")))
    for step in range(13):
        tell(positions(epoch("09:00") + 60 * step, bus=(600 * step, {"trip_id": "nine"})))
    # It was at S10 at 09:10, and is due there at 09:20.
    assert arrivals(tell(positions(epoch("09:19")))["nine"], epoch("09:10")) == approx(
        {"S10": 0, "S11": 60, "S12": 120}, abs=3
    )


def test_an_early_bus_waits_at_a_timepoint(tell):
    update = tell(positions(epoch("20:03"), bus=(1800, {"trip_id": "timed"})))["timed"]
    stops = {call.stop_id: call for call in update.stop_time_update}
    assert stops["S6"].arrival.time == approx(epoch("20:06"), abs=4)
    assert stops["S6"].departure.time == epoch("20:12")
    assert stops["S7"].arrival.time == approx(epoch("20:13"), abs=4)


def test_a_late_bus_delays_the_next_trips_of_its_block(tell):
    updates = tell(positions(epoch("10:45"), bus=(3600, {"trip_id": "out"})))
    end_s = updates["out"].stop_time_update[-1].arrival.time
    assert end_s == approx(epoch("10:51:10"), abs=15)  # the last segment has the default speed
    assert [updates[trip].vehicle.id for trip in BLOCK] == ["bus"] * 3
    assert updates["next"].stop_time_update[0].departure.time == approx(end_s + 60, abs=2)
    next_end_s = updates["next"].stop_time_update[-1].arrival.time
    assert updates["last"].stop_time_update[0].departure.time == approx(next_end_s + 60, abs=2)


def test_a_layover_takes_up_a_small_delay(tell):
    updates = tell(positions(epoch("10:20"), bus=(3600, {"trip_id": "out"})))
    assert updates["next"].stop_time_update[0].departure.delay == 0
