"""Telling the formats of an archive apart, and pooling its many small files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bustr_transit.feeds import limits
from bustr_transit.feeds.archive import HOLDS_MANY, ArchiveReader, is_protobuf
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import DamagedFileError, SourceFile, Stream, split_locations
from bustr_transit.feeds.positions.columns import ALIASES
from bustr_transit.feeds.positions.performed import PerformedTrips
from bustr_transit.feeds.positions.pings import convert_snapshots, convert_table
from bustr_transit.feeds.positions.realtime import parse_realtime
from bustr_transit.feeds.positions.snapshot import Snapshot, batch_snapshots
from bustr_transit.feeds.positions.xml_feeds import parse_xml_feed
from bustr_transit.feeds.row_filter import filter_rows, rebatch
from bustr_transit.feeds.tabular import BATCH_ROWS, read_stream, sniff_format
from bustr_transit.feeds.tides import is_other_tides_table
from schemas.config.agency import Agency
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import PINGS


def read_positions(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    """Read position files, in any mix of formats, into rows of `pings` and `rejected_rows`."""
    folders = tuple(f"{place}/" for place in split_locations(agency.avl))
    # A timetable may lie among the positions.
    timetables = tuple(f"{place}/" for place in split_locations(agency.gtfs) if place.startswith(folders))
    files = [file for file in files if not f"{file.location}/".startswith(timetables)]
    return rebatch(_PositionReader(agency, timezone).read(files))


class _PositionReader(ArchiveReader):
    """Reads position files, converting small snapshots many at a time."""

    def __init__(self, agency: Agency, timezone: str) -> None:
        super().__init__(PINGS, "pings", agency, timezone)
        self._waiting: list[tuple[str, Snapshot]] = []
        self._waiting_pings = 0
        self._performed = PerformedTrips(agency, timezone)

    def _read_stream(self, stream: Stream, file: SourceFile) -> Iterator[Rows]:
        kind = sniff_format(stream)
        if is_other_tides_table(stream.name, "vehicle_locations") and kind not in ("xml", "binary"):
            yield from self._read_table(stream, file, kind, if_positions=True)
        elif kind == "xml" and not HOLDS_MANY.search(stream.name):
            yield from self._queue_snapshot(parse_xml_feed(stream, self._agency.encoding), file.name)
        elif is_protobuf(stream.name, kind):
            content = stream.read_whole(limits.MAX_PROTOBUF_BYTES)
            yield from self._queue_snapshot(parse_realtime(content, stream.name), file.name)
        else:
            yield from self._read_table(stream, file, kind)

    def _read_table(
        self, stream: Stream, file: SourceFile, kind: str, if_positions: bool = False
    ) -> Iterator[Rows]:
        for batch in read_stream(stream, self._agency):
            if if_positions and "latitude" not in batch.find_columns(ALIASES, (), "columns"):
                return
            yield self._read_batch(replace(batch, source=file.name, member=stream.name), file, kind)

    def _read_batch(self, batch: SourceBatch, file: SourceFile, kind: str) -> Rows:
        names = batch.rows.column_names
        if kind == "json" and len(batch.rows) == 1 and not any("lat" in name for name in names):
            if any(re.search("error|message|status|fault", name) for name in names):
                raise DamagedFileError.from_detail(
                    batch.member or batch.source, "a server's error, not positions"
                )
            if all(name.startswith("header") for name in names):
                batch = replace(batch, rows=batch.rows.slice(0, 0))
        if not len(batch.rows) and (kind == "json" or not batch.malformed):
            _, rejected = filter_rows(batch, batch.rows, {}, "pings", self._guess_week(batch.source))
            return {PINGS: PINGS.empty(), REJECTED_ROWS: rejected}
        return self._note_week(convert_table(batch, self._timezone, lambda: self._performed.load(file)))

    def _queue_snapshot(self, snapshot: Snapshot, source: str) -> Iterator[Rows]:
        if self._waiting and self._waiting[0][1].value_type != snapshot.value_type:
            yield from self._flush()
        if snapshot.pings:
            self._waiting.append((source, snapshot))
            self._waiting_pings += len(snapshot.pings)
        if self._waiting_pings >= BATCH_ROWS // 2:
            yield from self._flush()

    def _flush(self) -> Iterator[Rows]:
        if self._waiting:
            batch = batch_snapshots(self._waiting, self._agency, self._modified_s)
            self._waiting, self._waiting_pings = [], 0
            yield self._note_week(convert_snapshots(batch, self._timezone))
