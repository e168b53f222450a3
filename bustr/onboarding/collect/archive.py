"""Where collected files go. Only what ingest can read is stored, and only when it is new."""

import gzip
import io
from datetime import UTC, datetime
from pathlib import Path

from bustr_transit.feeds import limits
from bustr_transit.feeds.files import open_zip, unpack
from bustr_transit.feeds.gtfs.feed_files import identify_gtfs_file
from bustr_transit.feeds.positions.realtime import parse_feed_message
from bustr_transit.feeds.positions.xml_feeds import parse_xml_feed
from bustr_transit.feeds.tabular import sniff_format
from schemas.errors import InputError
from schemas.ids import content_id
from schemas.storage import write_atomically

_STAMP = "%Y%m%dT%H%M%SZ"


class Archive:
    """A folder of `avl/DAY/HOUR/TIME-DIGEST.pb.gz` and `gtfs/TIME-DIGEST.zip`, named in UTC."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._last_snapshot = b""

    def add_snapshot(self, answer: bytes) -> Path | None:
        """Check and store a position feed's answer. Return its path, or None if it repeats the last."""
        stream = unpack(io.BytesIO(answer), "the answer", len(answer))
        is_xml = sniff_format(stream) == "xml"
        content = stream.read_whole(limits.MAX_DOCUMENT_BYTES if is_xml else limits.MAX_PROTOBUF_BYTES)
        if content and content == self._last_snapshot:
            return None
        if is_xml:
            parse_xml_feed(unpack(io.BytesIO(content), stream.name, len(content)))
        elif entities := parse_feed_message(content, stream.name).entity:  # noqa: SIM102
            if not any(entity.HasField("vehicle") or entity.is_deleted for entity in entities):
                raise InputError("the feed has only trip updates or alerts", "Collect VehiclePositions.")
        now = datetime.now(UTC)
        name = f"{now:{_STAMP}}-{content_id(content)[:6]}.{'xml' if is_xml else 'pb'}.gz"
        path = self._folder / "avl" / f"{now:%Y-%m-%d}" / f"{now:%H}" / name
        write_atomically(path, gzip.compress(content, mtime=0))
        self._last_snapshot = content
        return path

    def add_timetable(self, answer: bytes) -> Path | None:
        """Check and store a GTFS zip. Return its path, or None if it repeats the newest.

        Some servers zip the same files afresh for each request, so versions are told by their members.
        """
        members = open_zip(unpack(io.BytesIO(answer), "the answer", len(answer))).infolist()
        names = [member.filename for member in members]
        if not any(identify_gtfs_file(name) == "stop_times.txt" or name.endswith(".zip") for name in names):
            raise InputError("the zip has no stop_times.txt", "Give the address of the static GTFS feed.")
        digest = content_id(*sorted((member.filename, member.CRC) for member in members))[:10]
        folder = self._folder / "gtfs"
        newest = max(folder.glob("*Z-*.zip"), default=None)
        if newest and newest.stem.endswith(digest):
            return None
        path = folder / f"{datetime.now(UTC):{_STAMP}}-{digest}.zip"
        write_atomically(path, answer)
        return path
