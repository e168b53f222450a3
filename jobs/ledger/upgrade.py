"""Start the ledger of a home that release 0.1.0 stored, which kept no copies of its inputs.

A file that still lies there unchanged is simply taken in. For each other file, the rows that were stored from
it become an entry of the form `rows`. Nothing is changed until the ledger is saved, so this may be killed.
"""

import hashlib
import io
import logging
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from bustr_transit.arrow import mark_changes
from bustr_transit.feeds.companions import TRIPS_PERFORMED
from jobs.ledger.contents import Delivery
from jobs.ledger.copies import PackWriter
from jobs.ledger.entries import Entry, Form, Tenure, strip_packing
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import KINDS_BY_NAME, list_deliveries
from jobs.ledger.shares import InputShare
from jobs.ledger.stored_rows import encode_rows
from schemas.ids import content_id
from schemas.tables.audit import REJECTED_ROWS, SOURCE_FILES
from schemas.tables.observations import REPORTED_VISITS, ROAD_LINKS, ROAD_PROFILES

log = logging.getLogger(__name__)

_UNSIGNED_SETTINGS = {"gtfs", "avl", "stop_visits", "weather", "traffic", "osm", "simulated"}


def read_old_index(ledger: Ledger) -> dict[str, str]:
    """Map each file that release 0.1.0 read to its signature. A home that has its ledger has none."""
    if ledger.entries:
        return {}
    rows = ledger.run.lake.read(SOURCE_FILES, where=ledger.own_rows)
    return dict(zip(rows["source"].to_pylist(), rows["signature"].to_pylist(), strict=True))


def find_unchanged(ledger: Ledger, deliveries: Sequence[Delivery], timezone: str) -> set[str]:
    """Find the files that release 0.1.0 read with the same settings, and that at most were moved since.

    Returns the names that they had then.
    """
    index = read_old_index(ledger)
    dumped = ledger.agency.model_dump_json(exclude=_UNSIGNED_SETTINGS, exclude_defaults=True)
    settings = content_id(dumped, timezone)
    namesakes = defaultdict(list)
    for name in index:
        namesakes[posixpath.basename(name)].append(name)
    return {
        name
        for file in chain(*(delivery.files for delivery in deliveries))
        for name in ([file.name] if file.name in index else namesakes[posixpath.basename(file.name)])
        if index[name] == content_id(name, file.signature, settings)
    }


def adopt_stored_rows(ledger: Ledger, timezone: str) -> None:
    """If the ledger is yet to be started, enter the stored rows of files that are gone or changed."""
    if not (index := read_old_index(ledger)):
        return
    kind, lake = KINDS_BY_NAME[ledger.kind], ledger.run.lake
    unchanged = find_unchanged(ledger, list_deliveries(ledger.agency, kind.name, lake.storage), timezone)
    log.info("  %s: keeping the stored rows of %s files", kind.setting, f"{len(index) - len(unchanged):,}")
    ours = (pc.field("agency_id") == ledger.agency.id) & ~pc.field("source").isin(
        pa.array(unchanged, pa.string())
    )
    set_aside = ours & (pc.field("stage") == "ingest") & (pc.field("input") == kind.name)
    dated_sources, link_ids = set[str](), set[str]()
    for week in sorted({*lake.weeks(kind.table), *lake.weeks(REJECTED_ROWS)}):
        kept = lake.read(kind.table, [week], where=ours)
        by_source = dict(_split_by_source(kept))
        rejected = dict(_split_by_source(lake.read(REJECTED_ROWS, [week], where=set_aside)))
        with closing(PackWriter(ledger.packs)) as writer:
            for source in sorted({*by_source, *rejected}):
                rows = {kind.table: by_source.get(source), REJECTED_ROWS: rejected.get(source)}
                _enter(
                    ledger, source, encode_rows({table: part for table, part in rows.items() if part}), writer
                )
        dated_sources.update(by_source)
        link_ids.update(kept["link_id"].unique().to_pylist() if kind.undated_tables else ())
    if kind.table is REPORTED_VISITS and any(map(kind.is_companion, index)):
        _adopt_trips(ledger)
    if kind.undated_tables:
        _adopt_roads(ledger, link_ids, sorted(index.keys() - unchanged - dated_sources))


def retire_stored_rows(ledger: Ledger, inputs: Sequence[Entry], shares: Sequence[InputShare]) -> None:
    """Note which stored rows a file has replaced in full, so that no later setting can uncover them."""
    sharing = {share.entry for share in shares}
    replaced = [e for e in inputs if e.form == "rows" and e.overwritten_as and e not in sharing]
    holders = {name: share.entry for share in shares for name in share.entry.tenures} if replaced else {}
    for entry in replaced:
        holder = holders.get(entry.overwritten_as[0])
        if holder and holder.form != "rows" and not entry.forgotten_weeks and not entry.dropped_weeks:
            entry.contained_in = holder.id


def _adopt_roads(ledger: Ledger, link_ids: set[str], undated_sources: Sequence[str]) -> None:
    """Enter stored road links and profiles, which do not say what file they came from.

    The links of adopted speeds stay for good. The others, and the profiles, are needed only if a file with no
    dated rows is gone or changed. If that is just one file, new content under its name replaces them.
    """
    lake, ours = ledger.run.lake, pc.field("agency_id") == ledger.agency.id
    links, profiles = (lake.read(table, where=ours) for table in (ROAD_LINKS, ROAD_PROFILES))
    with closing(PackWriter(ledger.packs)) as writer:
        if link_ids:
            in_use = links.filter(pc.field("link_id").isin(link_ids))
            _enter(ledger, ROAD_LINKS.name, encode_rows({ROAD_LINKS: in_use}), writer)
        if undated_sources:
            name = undated_sources[0] if len(undated_sources) == 1 else ROAD_PROFILES.name
            _enter(ledger, name, encode_rows({ROAD_LINKS: links, ROAD_PROFILES: profiles}), writer)


def _adopt_trips(ledger: Ledger) -> None:
    """Enter what stored visits say of their trips as the oldest `trips_performed`.

    The real one may have been overwritten since, and visits that are read again would then lose their routes.
    """
    columns = ["service_date", "trip_id_performed", "vehicle_id", "route_id", "trip_id_scheduled"]
    visits = ledger.run.lake.read(
        REPORTED_VISITS, columns=columns, where=pc.field("agency_id") == ledger.agency.id
    )
    pacsv.write_csv(
        visits.group_by(columns, use_threads=False).aggregate([]), sink := pa.BufferOutputStream()
    )
    with closing(PackWriter(ledger.packs)) as writer:
        _enter(ledger, f"{TRIPS_PERFORMED} of {REPORTED_VISITS.name}", sink.getvalue(), writer, "whole")


def _split_by_source(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    if len(rows):
        rows = rows.sort_by("source")
        for start, end in pairwise([*np.flatnonzero(mark_changes(rows["source"])), len(rows)]):
            yield rows["source"][start].as_py(), rows[start:end]


def _enter(ledger: Ledger, source: str, content: pa.Buffer, writer: PackWriter, form: Form = "rows") -> None:
    """Add an entry that is older than any file."""
    entry = Entry(hashlib.sha256(content).hexdigest()[:24], source, source, form, content.size)
    entry.place = writer.add(io.BytesIO(pa.compress(content, "zstd", asbytes=True)), is_compressed=True)
    entry.tenures[strip_packing(source)] = Tenure(1)
    ledger.entries[entry.id] = entry
