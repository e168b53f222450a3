"""The kinds of observation that an agency may have, and which of its files and settings belong to each."""

import json
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from bustr_transit.feeds.companions import TMC_IDENTIFICATION, TRIPS_PERFORMED, is_companion
from bustr_transit.feeds.files import SourceFile, list_files, list_folder, split_locations
from bustr_transit.feeds.gtfs.feed_files import identify_gtfs_file
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.weather import read_weather
from jobs.ledger.contents import Delivery
from schemas.config.agency import Agency
from schemas.config.base import Locations
from schemas.config.platform import Storage
from schemas.table import Rows, Table
from schemas.tables.observations import (
    PINGS,
    REPORTED_VISITS,
    ROAD_LINKS,
    ROAD_PROFILES,
    ROAD_SPEEDS,
    WEATHER,
)

GTFS = "gtfs"  # the one input that is no observation

# These keys of `[[agency]]` do not change what is read from a file of observations.
_UNREAD_SETTINGS = {
    *("id", "gtfs", "avl", "stop_visits", "weather", "traffic", "osm", "stops", "timezone"),
    *("route_types", "holidays", "simulated", "max_corrupt_share"),
}


@dataclass(frozen=True)
class InputKind:
    """One kind of observation that an agency may have, and how to read its files."""

    name: str  # as the `input` column of `funnel` and `rejected_rows` has it
    setting: str  # the key of `[[agency]]` that locates the files
    read: Callable[[Sequence[SourceFile], Agency, str], Iterator[Rows]]  # the last argument is a time zone
    table: Table  # where its rows go, by week
    own_settings: tuple[str, ...]  # keys that the readers of the kinds without them ignore
    undated_tables: tuple[Table, ...] = ()  # where its rows that have no date go
    companion: str | None = None
    describes_buses: bool = False  # so it is matched, and not just joined to what was

    def is_companion(self, name: str) -> bool:
        """Tell whether a file only describes this kind's other files."""
        return self.companion is not None and is_companion(name, self.companion)

    def dump_settings(self, agency: Agency) -> str:
        """Write as JSON the agency's settings that may change what is read from this kind's files."""
        return json.dumps(
            agency.model_dump(mode="json", include=self._keys, exclude_defaults=True), sort_keys=True
        )

    def restore_settings(self, agency: Agency, settings: str) -> Agency:
        """Return the agency with the settings that `dump_settings` wrote."""
        return Agency.model_validate(agency.model_dump(exclude=self._keys) | json.loads(settings))

    @property
    def _keys(self) -> set[str]:
        others = {key for kind in INPUT_KINDS for key in kind.own_settings} - set(self.own_settings)
        return set(Agency.model_fields) - _UNREAD_SETTINGS - others


INPUT_KINDS = (
    InputKind(
        "pings",
        "avl",
        read_positions,
        PINGS,
        own_settings=("columns", "avl_timezone", "clock_offset_s"),
        companion=TRIPS_PERFORMED,
        describes_buses=True,
    ),
    InputKind(
        "stop_visits",
        "stop_visits",
        read_stop_visits,
        REPORTED_VISITS,
        own_settings=("visit_columns", "avl_timezone", "clock_offset_s"),
        companion=TRIPS_PERFORMED,
        describes_buses=True,
    ),
    InputKind(
        "weather",
        "weather",
        read_weather,
        WEATHER,
        own_settings=("weather_columns", "weather_timezone", "weather_units"),
    ),
    InputKind(
        "traffic",
        "traffic",
        read_traffic,
        ROAD_SPEEDS,
        own_settings=("traffic_columns", "traffic_timezone", "speed_unit"),
        undated_tables=(ROAD_LINKS, ROAD_PROFILES),
        companion=TMC_IDENTIFICATION,
    ),
)
KINDS_BY_NAME = {kind.name: kind for kind in INPUT_KINDS}


def is_wanted(name: str) -> bool:
    """Tell whether to take in a file. A TIDES package's fares name riders' cards, so they get no copy."""
    return not name.lower().rpartition("/")[2].startswith("fare_transactions")


def list_deliveries(agency: Agency, kind_name: str, storage: Storage) -> list[Delivery]:
    """List what lies at the agency's locations for one kind of input, or for `GTFS`."""
    if kind_name == GTFS:
        return _list_timetables(agency.gtfs, storage) if agency.gtfs else []
    kind = KINDS_BY_NAME[kind_name]
    if not (location := getattr(agency, kind.setting)):
        return []
    files = list_files(location, storage)
    # The timetable may lie among the other files.
    timetables = tuple(
        f"{gtfs}/"
        for gtfs in split_locations(agency.gtfs)
        if gtfs.startswith(tuple(f"{own}/" for own in split_locations(location)))
    )
    files = [file for file in files if not f"{file.location}/".startswith(timetables)]
    files += _list_companions_beside(files, kind, split_locations(location))
    return [Delivery(file.name, (file,)) for file in files if is_wanted(file.name)]


def _list_companions_beside(
    files: Sequence[SourceFile], kind: InputKind, locations: Sequence[str]
) -> list[SourceFile]:
    """List the companions that a setting leaves out, because it names a file or a pattern."""
    if not kind.companion:
        return []
    folders, listed = tuple(f"{location.rstrip('/')}/" for location in locations), {f.location for f in files}
    by_folder = {posixpath.dirname(f.location): f for f in files if not f.location.startswith(folders)}
    return [
        replace(other, name=posixpath.join(posixpath.dirname(file.name), other.name))
        for folder, file in by_folder.items()
        for other in list_folder(folder, file.storage)
        if kind.is_companion(other.name) and other.location not in listed
    ]


def _list_timetables(gtfs: Locations, storage: Storage) -> list[Delivery]:
    """List each zip, and each folder of GTFS files."""
    deliveries, folders = [], defaultdict(list)
    for file in list_files(gtfs, storage):
        if identify_gtfs_file(file.name):
            folders[posixpath.dirname(file.name) or "."].append(file)
        elif file.name.lower().endswith(".zip") or file.location in split_locations(gtfs):
            deliveries.append(Delivery(file.name, (file,)))
    return deliveries + [Delivery(name, tuple(files), is_folder=True) for name, files in folders.items()]
