"""The simulator's files as bytes, and the folder that takes them."""

import gzip
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from google.transit import gtfs_realtime_pb2

from schemas.errors import ConfigError

_MANIFEST = ".simulated"
_FOLDERS = ("gtfs", "avl", "weather", "traffic", "truth")
_CONFIG = """\
# A simulated city, written by `bustr simulate`. Paths are relative to this file.
[[agency]]
id = "sim"
simulated = true
gtfs = "gtfs"
avl = "avl"
weather = "weather"
traffic = "traffic"
"""


class CityFolder:
    """The folder that a city is written to, emptied of any earlier city.

    Each file is listed in a manifest before it is written, so that simulating again replaces these files and
    no one else's.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._manifest = path, path / _MANIFEST
        if foreign := next(self._find_foreign_files(), None):
            raise ConfigError(
                f"{foreign} is not part of a simulated city, so nothing was written",
                "Name a new or empty folder.",
            )
        for name in _FOLDERS:
            if (path / name).exists():
                shutil.rmtree(path / name)
        path.mkdir(parents=True, exist_ok=True)
        self._manifest.write_text("")
        # The config does not depend on the options, and may have been edited since.
        if not (path / "bustr.toml").exists():
            (path / "bustr.toml").write_text(_CONFIG)

    def write(self, files: dict[str, bytes]) -> None:
        """Write files, given by their paths within the folder."""
        with self._manifest.open("a") as manifest:
            manifest.writelines(f"{name}\n" for name in files)
        for parent in {Path(name).parent for name in files}:
            (self._path / parent).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (self._path / name).write_bytes(content)

    def _find_foreign_files(self) -> Iterator[Path]:
        if self._manifest.is_file():
            ours = {self._path / name for name in self._manifest.read_text().splitlines()}
            found = (file for name in _FOLDERS for file in (self._path / name).rglob("*"))
            yield from (file for file in found if file not in ours and not file.is_dir())
        elif self._path.is_dir():
            yield from sorted(self._path.iterdir())
        elif self._path.exists():
            yield self._path


def to_csv(rows: pa.Table) -> bytes:
    """Encode rows as unquoted CSV."""
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(rows, sink, pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none"))
    return sink.getvalue().to_pybytes()


def to_csv_gz(rows: pa.Table) -> bytes:
    """Encode rows as gzipped CSV, with no time in its header, so that one seed gives the same bytes."""
    return gzip.compress(to_csv(rows), compresslevel=2, mtime=0)


def to_parquet(rows: pa.Table) -> bytes:
    """Encode rows as Parquet."""
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink, compression="zstd")
    return sink.getvalue().to_pybytes()


def select_reported_columns(pings: pa.Table) -> pa.Table:
    """Select what the agency's archive holds of each ping. Seven decimals keep a float32 to a centimetre."""
    return pa.table(
        {
            "vehicle_id": pings["vehicle_id"],
            "timestamp": pc.divide(pings["event_time"].cast(pa.int64()), 1_000_000),
            "latitude": pings["latitude"].to_numpy().round(7),
            "longitude": pings["longitude"].to_numpy().round(7),
            "route_id": pings["route_id"],
            "trip_id": pings["reported_trip_id"],
        }
    )


def to_snapshots(pings: pa.Table) -> Iterator[tuple[int, bytes]]:
    """Yield the time and GTFS-Realtime message of each poll, from pings in order of `polled_s`."""
    rows = select_reported_columns(pings).append_column("polled_s", pings["polled_s"])
    records = (record for batch in rows.to_batches(10_000) for record in batch.to_pylist())
    for polled_s, polled in itertools.groupby(records, key=lambda record: record["polled_s"]):
        message = gtfs_realtime_pb2.FeedMessage(
            header={"gtfs_realtime_version": "2.0", "timestamp": polled_s}
        )
        for ping in polled:
            vehicle = {
                "vehicle": {"id": ping["vehicle_id"]},
                "timestamp": ping["timestamp"],
                "position": {"latitude": ping["latitude"], "longitude": ping["longitude"]},
                "trip": {"route_id": ping["route_id"], "trip_id": ping["trip_id"]},
            }
            message.entity.add(id=ping["vehicle_id"], vehicle=vehicle)
        yield polled_s, message.SerializeToString()
