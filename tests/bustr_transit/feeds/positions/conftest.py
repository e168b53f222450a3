import pyarrow as pa
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.positions import read_positions
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import PINGS


@pytest.fixture(scope="session")
def read_folder():
    """Gives a location's pings and rejected rows, as lists of dicts. The timetable is Toronto's."""

    def read(location, **settings):
        agency = Agency(id="city", gtfs="gtfs.zip", **settings)
        parts = list(read_positions(list_files(str(location), Storage()), agency, "America/Toronto"))
        return [
            pa.concat_tables([table.empty(), *(part[table] for part in parts)]).to_pylist()
            for table in (PINGS, REJECTED_ROWS)
        ]

    return read


@pytest.fixture(scope="session")
def read(read_folder, tmp_path_factory):
    """The same for files given by name and content, or for one CSV's content."""

    def write_and_read(files, **settings):
        folder = tmp_path_factory.mktemp("city") / "avl"
        folder.mkdir()
        for name, content in (files if isinstance(files, dict) else {"pings.csv": files}).items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_folder(folder, **settings)

    return write_and_read


@pytest.fixture(scope="session")
def snapshot():
    """A GTFS-Realtime message from its time and (vehicle, time, latitude, longitude, route, trip) rows."""

    def build(made_at, rows):
        message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": made_at})
        for number, (bus, time, latitude, longitude, route, trip) in enumerate(rows, 1):
            vehicle = {
                "vehicle": {"id": bus},
                "timestamp": time,
                "position": {"latitude": latitude, "longitude": longitude},
                "trip": {"route_id": route, "trip_id": trip},
            }
            message.entity.add(id=str(number), vehicle=vehicle)
        return message.SerializeToString()

    return build
