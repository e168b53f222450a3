"""The agency's own GTFS feed, written again with realistic stop times."""

import logging
import zipfile
from collections.abc import Iterator
from datetime import date
from pathlib import Path, PurePosixPath

import pandas as pd
import pyarrow as pa

from bustr.output import open_output
from bustr.serving.forecaster import Forecaster
from bustr.serving.retiming import RetimedFeed, retime
from bustr_transit.clock import format_gtfs_time
from bustr_transit.feeds.files import Stream, list_files, open_streams, split_locations
from bustr_transit.feeds.gtfs import read_feeds
from bustr_transit.feeds.gtfs.feed_files import identify_gtfs_file
from bustr_transit.feeds.gtfs.fields import parse_counts, parse_seconds
from bustr_transit.feeds.tabular import read_stream
from bustr_transit.feeds.values import read_text
from schemas.config.agency import Agency
from schemas.config.base import Locations
from schemas.config.platform import Storage
from schemas.errors import ConfigError, NotEnoughDataError

log = logging.getLogger(__name__)


def export_gtfs(forecaster: Forecaster, location: Locations | None, output: Path, day: date) -> int:
    """Write the agency's feed as a zip with predicted stop times, and return how many trips were retimed.

    Of the versions at `location`, it takes the one nearest to `day`.
    """
    if not location:
        raise ConfigError(
            f"Agency {forecaster.agency.id} has no GTFS, so there is no timetable to retime",
            "Name a feed with --gtfs. The table travel_times has the predicted times without one.",
        )
    agency, storage = forecaster.agency.model_copy(update={"gtfs": location}), forecaster.run.config.storage
    if any(map(output.resolve().is_relative_to, split_locations(location))):
        raise ConfigError(
            f"{output}: the next run would take this for the agency's own feed", "Write it elsewhere."
        )
    if (last := forecaster.history.find_last_day()) is None:
        raise NotEnoughDataError(f"No bus of agency {agency.id} has been seen", "Run the stages up to match.")
    sources = {feed.feed_id: feed.source for feed, _ in read_feeds(agency, storage)}
    feed = next(feed for feed in forecaster.timetables.nearest(day) if feed.feed_id in sources)
    retimed = retime(forecaster, forecaster.timetables.quantum_index(feed), last)

    tables, others = {}, {}
    for name, stream in _list_members(agency, storage, sources[feed.feed_id]):
        if identify_gtfs_file(name):
            tables[name] = _read_gtfs_file(stream, agency)
        else:
            others[name] = stream.read()
    tables["stop_times.txt"] = _rewrite_stop_times(tables["stop_times.txt"], retimed)
    tables["trips.txt"] = _drop_overlapping_blocks(
        _rewrite_trips(tables["trips.txt"], retimed), tables["stop_times.txt"]
    )
    if retimed.trips.start_s.notna().any():
        tables["frequencies.txt"] = _rewrite_frequencies(tables["frequencies.txt"], retimed)
    with open_output(output) as sink, zipfile.ZipFile(sink, "w") as archive:
        texts = {name: rows.to_csv(index=False).encode() for name, rows in tables.items() if len(rows)}
        for name, content in sorted((texts | others).items()):
            member = zipfile.ZipInfo(name)  # undated, so that the same feed is the same bytes
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return feed.trips.num_rows


def _list_members(agency: Agency, storage: Storage, source: str) -> Iterator[tuple[str, Stream]]:
    for file in list_files(split_locations(agency.gtfs), storage):
        if f"{source}/".startswith(f"{file.name}/") or str(PurePosixPath(file.name).parent) == source:
            with file.open() as whole:
                for stream in open_streams(whole):
                    path = PurePosixPath(stream.name.replace("\\", "/"))
                    if str(path.parent) == source:
                        yield identify_gtfs_file(path.name) or path.name, stream


def _read_gtfs_file(stream: Stream, agency: Agency) -> pd.DataFrame:
    """Read every column as text, so that the copy is UTF-8 with commas whatever the source was."""
    parts = [
        pa.table({name: read_text(batch, name) for name in batch.rows.column_names}).to_pandas()
        for batch in read_stream(stream, agency, pad_short_rows=True)
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _rewrite_stop_times(rows: pd.DataFrame, retimed: RetimedFeed) -> pd.DataFrame:
    """Put in the predicted times. Rows that ingest set aside have none, and are left out of their trip."""
    is_retimed = rows.trip_id.isin(retimed.trips.source_id)
    own = rows[is_retimed].rename(columns={"trip_id": "source_id"})
    own = own.assign(sequence=parse_counts(pa.array(own.stop_sequence))).drop_duplicates(
        ["source_id", "sequence"]
    )
    calls = retimed.calls.astype({"sequence": float}).merge(own, "inner", ["source_id", "sequence"])
    calls = calls.assign(
        arrival_time=_format_times(calls.arrival_s), departure_time=_format_times(calls.departure_s)
    )
    columns = list(dict.fromkeys([*rows.columns, "arrival_time", "departure_time"]))
    return pd.concat([calls[columns], rows[~is_retimed]], ignore_index=True)


def _rewrite_trips(rows: pd.DataFrame, retimed: RetimedFeed) -> pd.DataFrame:
    added = retimed.trips.loc[retimed.trips.trip_id != retimed.trips.source_id, ["source_id", "trip_id"]]
    rows = rows.drop_duplicates("trip_id")
    copies = added.merge(rows.rename(columns={"trip_id": "source_id"}), "inner", "source_id")
    return pd.concat([rows, copies[rows.columns]], ignore_index=True)


def _drop_overlapping_blocks(trips: pd.DataFrame, stop_times: pd.DataFrame) -> pd.DataFrame:
    """Take a trip out of its block if it now ends after the next one starts, which GTFS forbids."""
    if "block_id" not in trips or trips.block_id.isna().all():
        return trips
    times_s = {name: parse_seconds(pa.array(stop_times[f"{name}_time"])) for name in ("arrival", "departure")}
    spans = (
        stop_times[["trip_id"]]
        .assign(**times_s)
        .groupby("trip_id")
        .agg({"arrival": "min", "departure": "max"})
    )
    blocks = trips.dropna(subset="block_id").join(spans, "trip_id").sort_values("arrival")
    clashing = blocks.index[blocks.departure > blocks.groupby(["block_id", "service_id"]).arrival.shift(-1)]
    if len(clashing):
        log.warning(
            "%d trips cannot end before the next of their block starts, and lose their block_id",
            len(clashing),
        )
    return trips.assign(block_id=trips.block_id.mask(trips.index.isin(clashing)))


def _rewrite_frequencies(rows: pd.DataFrame, retimed: RetimedFeed) -> pd.DataFrame:
    hours = retimed.trips.dropna(subset="start_s")
    written = hours[["trip_id"]].assign(
        start_time=_format_times(hours.start_s),
        end_time=_format_times(hours.end_s),
        headway_secs=hours.headway_s.astype(int).astype(str),
        exact_times=hours.is_exact.astype(int).astype(str),
    )
    return pd.concat([written, rows[~rows.trip_id.isin(hours.source_id)]], ignore_index=True)


def _format_times(times_s: pd.Series) -> pd.Series:
    return times_s.map({time_s: format_gtfs_time(int(time_s)) for time_s in times_s.unique()})
