"""Which input each file in a folder is, by its content."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bustr_transit.feeds import visits
from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import SourceFile, Stream, open_streams, open_zip
from bustr_transit.feeds.gtfs.feed_files import identify_gtfs_file
from bustr_transit.feeds.positions import columns as pings
from bustr_transit.feeds.tabular import read_stream, sniff_format
from bustr_transit.feeds.text import peek_text
from schemas.config.agency import Agency
from schemas.errors import InputError

# An archive's files are alike, so these few stand for all whose names differ only in their numbers.
_OPENED_PER_FAMILY = 3
_TABLE_FORMATS = {"csv": "CSV", "json": "JSON", "parquet": "Parquet"}
_WEATHER = re.compile(r"temp|^tmp[fc]?$|precip|prcp|^rain|^snow")
_TRAFFIC = re.compile(r"speed|travel_?time|^tmc|^(osm_)?way_?id|^link_?id|^segment_?id")
_PLACE = re.compile(r"^(x|y)$|lat|lon|lng")


@dataclass(frozen=True)
class Recognised:
    """What a file was recognised as."""

    setting: str  # the key of `[[agency]]` that should name the file
    format: str
    lacks: tuple[str, ...] = ()  # fields that no column was recognised for
    spare: tuple[str, ...] = ()  # the columns that they may be


def recognise_all(files: Sequence[SourceFile]) -> dict[SourceFile, Recognised | None]:
    """Recognise every file, opening only a few of those whose names differ only in their numbers."""
    feed_folders = {_get_folder(file) for file in files if identify_gtfs_file(file.name) == "stop_times.txt"}
    found: dict[SourceFile, Recognised | None] = {}
    families = defaultdict(list)
    for file in files:
        if _get_folder(file) in feed_folders and (
            identify_gtfs_file(file.name) or file.name.endswith(".txt")
        ):
            found[file] = Recognised("gtfs", "GTFS")
        else:
            families[re.sub(r"[\da-f]*\d[\da-f]*", "0", file.name)].append(file)
    for family in families.values():
        opened = {file: recognise(file) for file in pick_evenly(family, _OPENED_PER_FAMILY)}
        usual = Counter(filter(None, opened.values())).most_common(1)
        found |= {file: opened.get(file) or (usual[0][0] if usual else None) for file in family}
    return found


def pick_evenly(files: Sequence[SourceFile], count: int) -> list[SourceFile]:
    """Pick at most `count` files, evenly spaced from the first to the last."""
    if len(files) <= count:
        return list(files)
    return [files[round(at * (len(files) - 1) / (count - 1))] for at in range(count)]


def _get_folder(file: SourceFile) -> str:
    return file.name.rpartition("/")[0]


def recognise(file: SourceFile) -> Recognised | None:
    """Tell which input a file is, and in which format; None if it is none, or cannot be read."""
    try:
        with file.open() as whole:
            if whole.head.startswith(b"PK") and any(map(identify_gtfs_file, open_zip(whole).namelist())):
                return Recognised("gtfs", "GTFS")
        with file.open() as whole:
            first = next(open_streams(whole), None)
            return _recognise_stream(first) if first else None
    except InputError:
        return None


def _recognise_stream(stream: Stream) -> Recognised | None:
    kind, text = sniff_format(stream), peek_text(stream)
    if identify_gtfs_file(stream.name) and ".zip/" in stream.name:
        return Recognised("gtfs", "GTFS")
    if b"OSMHeader" in stream.head[:32] or (kind == "xml" and "<osm" in text):
        return Recognised("osm", "OpenStreetMap")
    if kind == "binary":
        has_header = re.match(rb"\n.\n.[12]\.", stream.head, re.DOTALL)
        return Recognised("avl", "GTFS-Realtime") if has_header else None
    if kind == "xml":
        if "Siri" in text:
            return Recognised("avl", "SIRI-VM")
        return Recognised("avl", "NextBus XML") if re.search("<(vehicle|lastTime) ", text) else None
    batch = next(read_stream(stream, Agency(id="unknown", gtfs=".")), None)
    return _recognise_table(batch, _TABLE_FORMATS[kind]) if batch else None


def _recognise_table(batch: SourceBatch, kind: str) -> Recognised | None:
    names = batch.rows.column_names
    of_visits, of_pings = batch.find_columns(visits.ALIASES), batch.find_columns(pings.ALIASES)
    lacks = tuple(name for name in pings.REQUIRED if name not in of_pings)
    names_buses = of_pings.get("vehicle_id", "id") != "id"
    if "stop_id" in of_visits and of_visits.keys() & {"actual_arrival_time", "actual_departure_time"}:
        return Recognised("stop_visits", kind)
    if batch.find("trip_id_performed") and "latitude" in lacks:
        return Recognised("stop_visits", kind)  # trips_performed
    if not names_buses and any(map(_WEATHER.search, names)):
        return Recognised("weather", kind)
    if (
        not names_buses
        and (lacks or batch.find("link_id", "segment_id"))
        and any(map(_TRAFFIC.search, names))
    ):
        return Recognised("traffic", kind)
    if len(lacks) <= 1 or (len(lacks) <= 3 and "event_time" in of_pings and any(map(_PLACE.search, names))):
        spare = tuple(title for name, title in batch.titles.items() if name not in of_pings.values())
        return (
            Recognised("avl", kind, lacks, spare if lacks else ())
            if "event_time" in of_pings or names_buses
            else None
        )
    return None
