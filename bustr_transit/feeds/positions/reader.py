"""Telling the formats of an archive apart, and pooling its many small files."""

import json
import re
from calendar import monthrange
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

from bustr_transit.feeds import limits
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.dates import FIRST_YEAR, LAST_YEAR
from bustr_transit.feeds.files import DamagedFileError, SourceFile, Stream, open_streams, split_locations
from bustr_transit.feeds.positions.columns import ALIASES
from bustr_transit.feeds.positions.performed import PerformedTrips
from bustr_transit.feeds.positions.pings import convert_snapshots, convert_table
from bustr_transit.feeds.positions.realtime import parse_realtime
from bustr_transit.feeds.positions.snapshot import Snapshot, batch_snapshots
from bustr_transit.feeds.positions.xml_feeds import parse_xml_feed
from bustr_transit.feeds.row_filter import filter_rows, find_week, rebatch
from bustr_transit.feeds.tabular import BATCH_ROWS, read_stream, sniff_format
from bustr_transit.feeds.tides import is_other_tides_table
from schemas.config.agency import Agency
from schemas.errors import InputError
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import PINGS
from schemas.weeks import week_of

_PACKING = r"(\.(gz|bz2|xz|zst))*$"
# A file of many pings is too much to lose quietly, so damage to one fails the task.
_HOLDS_MANY = re.compile(rf"\.(csv|tsv|txt|jsonl|ndjson|parquet|pq|zip|tar|tgz){_PACKING}", re.IGNORECASE)
_NAMED_AS_SNAPSHOT = re.compile(rf"\.(pb|pbf|bin|proto|protobuf|gtfsrt|xml){_PACKING}", re.IGNORECASE)


def read_positions(files: Sequence[SourceFile], agency: Agency, timezone: str) -> Iterator[Rows]:
    """Read position files, in any mix of formats, into rows of `pings` and `rejected_rows`."""
    folders = tuple(f"{place}/" for place in split_locations(agency.avl))
    # A timetable may lie among the positions.
    timetables = tuple(f"{place}/" for place in split_locations(agency.gtfs) if place.startswith(folders))
    files = [file for file in files if not f"{file.location}/".startswith(timetables)]
    return rebatch(_PositionReader(agency, timezone).read(files))


class _PositionReader:
    """Reads files in turn, converting small snapshots many at a time and noting the damaged ones."""

    def __init__(self, agency: Agency, timezone: str) -> None:
        self._agency, self._timezone = agency, timezone
        self._waiting: list[tuple[str, Snapshot]] = []
        self._waiting_pings = 0
        self._performed = PerformedTrips(agency, timezone)
        self._damaged: dict[str, str] = {}  # causes, by the name of the file or member
        self._modified_s = 0.0
        self._week: str | None = None  # of the last ping read

    def read(self, files: Sequence[SourceFile]) -> Iterator[Rows]:
        """Yield rows of `pings` and `rejected_rows` from each file."""
        for file in files:
            self._modified_s, members = file.modified_ns / 1e9, 0
            try:
                with file.open() as whole:
                    for stream in open_streams(whole, self._note_damage):
                        members += 1
                        yield from self._read_stream(stream, file)
            except DamagedFileError as damage:
                self._note_damage(file.name, damage)
            if self._damaged:
                yield from self._reject_damaged(file.name, members)
        yield from self._flush()

    def _read_stream(self, stream: Stream, file: SourceFile) -> Iterator[Rows]:
        if not stream.head:
            return
        kind = sniff_format(stream)
        try:
            if is_other_tides_table(stream.name, "vehicle_locations") and kind not in ("xml", "binary"):
                yield from self._read_table(stream, file, kind, if_positions=True)
            elif kind == "xml" and not _HOLDS_MANY.search(stream.name):
                yield from self._queue_snapshot(parse_xml_feed(stream, self._agency.encoding), file.name)
            elif _is_protobuf(stream.name, kind):
                content = stream.read_whole(limits.MAX_PROTOBUF_BYTES)
                yield from self._queue_snapshot(parse_realtime(content, stream.name), file.name)
            else:
                yield from self._read_table(stream, file, kind)
        except DamagedFileError as damage:
            self._note_damage(stream.name, damage)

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

    def _note_week(self, rows: Rows) -> Rows:
        if len(rows[PINGS]):
            self._week = rows[PINGS]["week"][-1].as_py()
        return rows

    def _note_damage(self, name: str, damage: DamagedFileError) -> None:
        if _HOLDS_MANY.search(name):
            raise InputError(damage.cause, damage.remedy) from damage
        self._damaged[name] = damage.cause

    def _reject_damaged(self, source: str, members: int) -> Iterator[Rows]:
        """Record one file's damage in `rejected_rows`.

        `max_corrupt_share` is counted in files, so an archive with few bad members must not count as corrupt.
        """
        yield from self._flush()
        is_mostly_sound = source not in self._damaged and (
            len(self._damaged) <= self._agency.max_corrupt_share * members
        )
        rejected = REJECTED_ROWS.build(
            agency_id=self._agency.id,
            week=[self._guess_week(f"{source}/{name}") for name in self._damaged],
            stage="ingest",
            source=source,
            reason="corrupt_member" if is_mostly_sound else "corrupt_snapshot",
            record=[json.dumps({"error": cause}) for cause in self._damaged.values()],
            input="pings",
        )
        self._damaged = {}
        yield {PINGS: PINGS.empty(), REJECTED_ROWS: rejected}

    def _guess_week(self, name: str) -> str:
        """Guess a file's week by a time in its name, else the last ping read, else its last change."""
        if epoch := re.search(r"(?<![\da-f])(1\d{9})(\d{3})?(?![\da-f])", name):
            return find_week(int(epoch[1]), self._timezone)
        for found in re.finditer(r"(?<!\d)(\d{4})\D?(0[1-9]|1[0-2])\D?([0-3]\d)", name):
            year, month, day = map(int, found.groups())
            if FIRST_YEAR <= year <= LAST_YEAR and 1 <= day <= monthrange(year, month)[1]:
                return week_of(date(year, month, day))
        return self._week or find_week(self._modified_s, self._timezone)


def _is_protobuf(name: str, kind: str) -> bool:
    """Tell whether to parse as protobuf. Text under a snapshot's name is an error page, and fails as one."""
    if kind == "csv":
        return bool(_NAMED_AS_SNAPSHOT.search(name))
    return kind == "binary" and not _HOLDS_MANY.search(name)
