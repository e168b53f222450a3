"""Reading an agency's inputs as ingest would, without Spark, and saying what was found and what to fix."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding import timetable_checks
from bustr.onboarding.coverage import describe_days, format_count
from bustr.onboarding.findings import Findings
from bustr.onboarding.recognise import recognise
from bustr.onboarding.sample import Reader, Sample, take_sample
from bustr_transit.arrow import mark_changes, to_epoch_s
from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.feeds.positions import read_positions
from bustr_transit.feeds.traffic import read_traffic
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.weather import read_weather
from bustr_transit.timetable import Feed
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import BustrError
from schemas.table import Table
from schemas.tables.audit import REJECTED_ROWS
from schemas.tables.observations import (
    PINGS,
    REPORTED_VISITS,
    ROAD_LINKS,
    ROAD_PROFILES,
    ROAD_SPEEDS,
    WEATHER,
)
from schemas.weeks import service_dates_of

_ERRORS_SHOWN = 3
# Between pings this far apart a bus passes several stops, whose times are then guesses.
_SPARSE_S = 90


class AgencyCheck:
    """Reads one agency's inputs, and gathers `findings` about them and the `days` that have data."""

    def __init__(self, agency: Agency, storage: Storage) -> None:
        self.findings = Findings()
        self.days: set[date] = set()  # with pings or stop visits
        self.is_whole = True  # whether all of those were read
        self._agency, self._storage = agency, storage
        self._feeds: list[Feed] = []

    def run(self) -> "AgencyCheck":
        """Check each input that the agency has, noting an error in one and going on to the next."""
        steps = {
            "gtfs": self._check_timetable,
            "avl": self._check_positions,
            "stop_visits": self._check_visits,
            "weather": self._check_weather,
            "traffic": self._check_traffic,
            "osm": self._check_roads,
        }
        for setting, step in steps.items():
            try:
                if getattr(self._agency, setting):
                    step()
            except BustrError as error:
                self.findings.problems.append(str(error))
        if not (self._agency.avl or self._agency.stop_visits):
            self.findings.problems.append(
                "There is nothing to learn from. Set avl or stop_visits, or start with `bustr collect`."
            )
        return self

    @property
    def _timezone(self) -> str:
        return self._feeds[-1].timezone if self._feeds else "UTC"

    def _check_timetable(self) -> None:
        for feed, rejected in read_feeds(self._agency, self._storage):
            self._feeds.append(feed)
            routes = format_count(pc.count_distinct(feed.trips["route_id"]).as_py(), "route")
            self.findings.note(
                "gtfs",
                f"{feed.source}: {feed.start_date} to {feed.end_date}, {feed.timezone}, {routes}, "
                f"{format_count(len(feed.trips), 'trip')}, {format_count(len(feed.shapes), 'shape')}",
            )
            self._note_rejections("gtfs", rejected)
        if not self._agency.osm and not all(len(feed.shapes) for feed in self._feeds):
            self.findings.warnings.append(
                "With no shapes, routes run straight from stop to stop. Set osm to route them along roads."
            )

    def _check_positions(self) -> None:
        sample = self._read("avl", read_positions, PINGS, "ping")
        self._check_corruption(sample)
        if len(pings := sample[PINGS]):
            days = service_dates_of(pings["event_time"], self._timezone)
            self._note_days("avl", days, sample)
            self._note_frequency(pings, sample)
            if self._feeds:
                timetable_checks.check_pings(pings, days, self._feeds, self.findings)

    def _check_visits(self) -> None:
        sample = self._read("stop_visits", read_stop_visits, REPORTED_VISITS, "visit")
        if len(visits := sample[REPORTED_VISITS]):
            self._note_days("stop_visits", visits["service_date"], sample)
            if self._feeds:
                timetable_checks.check_visits(visits, self._feeds, self.findings)

    def _check_weather(self) -> None:
        sample = self._read("weather", read_weather, WEATHER, "reading")
        self._note_coverage("weather", sample[WEATHER], sample)

    def _check_traffic(self) -> None:
        sample = self._read("traffic", read_traffic, ROAD_SPEEDS, "speed")
        links = format_count(pc.count_distinct(sample[ROAD_LINKS]["link_id"]).as_py(), "link")
        self.findings.note("traffic", f"{links}, {format_count(len(sample[ROAD_PROFILES]), 'typical speed')}")
        self._note_coverage("traffic", sample[ROAD_SPEEDS], sample)

    def _check_roads(self) -> None:
        for file in list_files(self._agency.osm or "", self._storage):
            self.findings.note("osm", f"{file.name}, {file.size / 1e6:,.1f} MB")
            if (kind := recognise(file)) is None or kind.setting != "osm":
                self.findings.problems.append(f"{file.name} is not an OpenStreetMap extract (.pbf or .osm).")

    def _read(self, setting: str, read: Reader, table: Table, thing: str) -> Sample:
        """Sample one input, and note its size, its rejected rows and its errors."""
        files = list_files(getattr(self._agency, setting), self._storage)
        sample = take_sample(read, files, self._agency, self._timezone)
        extent = f"{format_count(len(files), 'file')}, {sum(file.size for file in files) / 1e6:,.1f} MB"
        if not sample.is_whole:
            extent += f"; in {'the start of ' * sample.is_cut_short}{sample.opened:,} of them"
        self.findings.note(setting, f"{extent}: {format_count(len(sample[table]), thing)}")
        self._note_rejections(setting, sample[REJECTED_ROWS])
        self.findings.problems += map(str, sample.errors[:_ERRORS_SHOWN])
        kept = len(sample[table]) + len(sample[ROAD_PROFILES])
        if not kept and not sample.errors:
            serious = self.findings.problems if table in (PINGS, REPORTED_VISITS) else self.findings.warnings
            serious.append(f"{setting} has no usable {thing}s. Check that it names the right files.")
        elif kept < len(sample[REJECTED_ROWS]):
            example = sample[REJECTED_ROWS].slice(0, 1).to_pylist()[0]
            self.findings.warnings.append(
                f"Most rows of {setting} are set aside, such as this from {example['source']} "
                f"({example['reason']}): {example['record'][:200]}"
            )
        return sample

    def _note_rejections(self, setting: str, rejected: pa.Table) -> None:
        counts = Counter(
            {row["values"]: row["counts"] for row in pc.value_counts(rejected["reason"]).to_pylist()}
        )
        if counts:
            self.findings.note(
                setting, "set aside: " + ", ".join(f"{n:,} {why}" for why, n in counts.most_common())
            )

    def _check_corruption(self, sample: Sample) -> None:
        names = sample[REJECTED_ROWS].filter(pc.field("reason") == "corrupt_snapshot")["source"].to_pylist()
        if names:
            is_too_many = len(names) > self._agency.max_corrupt_share * sample.opened
            (self.findings.problems if is_too_many else self.findings.warnings).append(
                f"Corrupt snapshots: {len(names):,} in {format_count(sample.opened, 'file')}, such as "
                f"{', '.join(names[:_ERRORS_SHOWN])}. Past max_corrupt_share, their week fails."
            )

    def _note_days(self, setting: str, days: pa.Array, sample: Sample) -> None:
        distinct: Sequence[date] = sorted(pc.unique(days).to_pylist())
        self.days.update(distinct)
        self.is_whole &= sample.is_whole
        self.findings.note(setting, describe_days(distinct))
        if self._feeds:
            timetable_checks.check_dates(days, self._feeds, self.findings)

    def _note_frequency(self, pings: pa.Table, sample: Sample) -> None:
        buses = pc.unique(pings["vehicle_id"])
        some = pings.filter(pc.is_in(pings["vehicle_id"], buses[:50]))
        some = some.sort_by([("vehicle_id", "ascending"), ("event_time", "ascending")])
        gaps_s = np.diff(to_epoch_s(some["event_time"]))[~mark_changes(some["vehicle_id"])[1:]]
        fact = format_count(len(buses), "vehicle")
        # Snapshots picked from an archive are far apart, whatever the buses did.
        if gaps_s.any() and (sample.opened == len(sample.files) or len(gaps_s) > 100 * sample.opened):
            usual_s = np.median(gaps_s[gaps_s > 0])
            fact += f", each reporting about every {usual_s:.0f} s"
            if usual_s > _SPARSE_S:
                self.findings.warnings.append(
                    f"Pings are {usual_s:.0f} s apart, so stop times will be rough; 30 s or less is best."
                )
        self.findings.note("avl", fact)

    def _note_coverage(self, setting: str, rows: pa.Table, sample: Sample) -> None:
        """Note the days that weather or road speeds cover, and warn of days with buses that they miss."""
        if not len(rows):
            return
        days = sorted(pc.unique(service_dates_of(rows["event_time"], self._timezone)).to_pylist())
        self.findings.note(setting, describe_days(days))
        if sample.is_whole and (missing := sorted(self.days - set(days))):
            self.findings.warnings.append(
                f"{setting} has nothing for {len(missing):,} of the {len(self.days):,} days with buses, "
                f"the first being {missing[0]}. Those days do without it."
            )
